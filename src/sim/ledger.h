/* A ledger in RAM, for files that are numbered from 0. */
#pragma once

#include <stddef.h>

#include <larder/base/ledger.h>

/* Creates a ledger for ids below `files`. The rows are allocated when the first is added. */
int sim_ledger_init(struct ledger *ledger, size_t files);
void sim_ledger_finish(struct ledger *ledger);
