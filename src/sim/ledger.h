/* A ledger in RAM, for files that are numbered from 0. */
#pragma once

#include <stddef.h>

#include <larder/base/ledger.h>

/* It takes memory only from its first row on. */
int sim_ledger_init(struct ledger *ledger, size_t files);
void sim_ledger_finish(struct ledger *ledger);
