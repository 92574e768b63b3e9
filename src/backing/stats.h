/* Counts a call. Both functions need the backing's lock. */
#pragma once

#include <sys/types.h>

struct call;

void stats_note_begin(const struct call *call);
void stats_note_end(const struct call *call, ssize_t result);
