/* Threads that take no signals, have a name, and are cheap enough to start by the thousand. */
#pragma once

#include <pthread.h>
#include <stdbool.h>

#include <larder/base/problem.h>

/* With a NULL `thread` it is detached. `name` has at most 15 bytes. */
int thread_start(pthread_t *thread, const char *name, void *(*run)(void *argument), void *argument);
/* Puts its failure into words, and returns `error`. */
int thread_problem(struct problem *problem, int error);

/*
 * Until it ends, the calling thread pushes no other off a processor when it wakes. It keeps its
 * share of the time, so it may hold locks. Call the second only if the first returned true.
 */
bool thread_begin_batch(void);
void thread_end_batch(void);
/* In any thread of this process. */
bool thread_batch_is_running(void);
