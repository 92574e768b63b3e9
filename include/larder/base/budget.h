/*
 * Runs code that cannot be trusted to stop, for a limited processor time. When the time is up, a
 * signal handler jumps out of the code wherever it is. The code must therefore own nothing that its
 * caller cannot release, and must shield whatever takes a lock, malloc() included. Each thread may
 * have one run at a time. This file takes over SIGVTALRM.
 */
#pragma once

#include <stdint.h>

/* Returns -ETIME if `run` was cut short. After any other error, `run` has not been called. */
int budget_run(int64_t nanoseconds, void (*run)(void *argument), void *argument);

/* Gives the current run its whole budget again. Call this only from inside `run`. */
void budget_renew(void);

/* Keeps the current run from being cut short until budget_unshield(). Shields do not nest. */
void budget_shield(void);
/* Ends a shield. If the budget ran out meanwhile, the run ends here. */
void budget_unshield(void);
