/*
 * Runs code that cannot be trusted to stop, for a limited time on the processor. When the time is
 * up the code is left wherever it is, by a signal and a jump. So it must own nothing that its
 * caller cannot release, and must shield whatever takes a lock, malloc() included. Any thread, one
 * run at a time on each. Takes over SIGVTALRM.
 */
#pragma once

#include <stdint.h>

/* -ETIME if `run` was cut short. After any other error it has not been called. */
int budget_run(int64_t nanoseconds, void (*run)(void *argument), void *argument);

/* The rest are for `run`. This gives it its whole time again. */
void budget_renew(void);

/* A run that is due to end between these two ends in the second. They do not nest. */
void budget_shield(void);
void budget_unshield(void);
