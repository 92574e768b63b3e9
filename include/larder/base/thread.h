/* Threads that take no signals, have a name, and are cheap enough to start by the thousand. */
#pragma once

#include <pthread.h>
#include <stdbool.h>

#include <larder/base/problem.h>

/* Starts a thread, which is detached if `thread` is NULL. `name` has at most 15 bytes. */
int thread_start(pthread_t *thread, const char *name, void *(*run)(void *argument), void *argument);
/* Puts a failure of thread_start() into words, and returns `error`. */
int thread_problem(struct problem *problem, int error);

/*
 * Moves the calling thread to SCHED_BATCH, so that it preempts no other thread when it wakes. The
 * thread keeps its share of processor time, so it may hold locks. Returns whether it was moved.
 */
bool thread_begin_batch(void);
/* Undoes a thread_begin_batch() that returned true. */
void thread_end_batch(void);
/* Whether any thread of this process is between thread_begin_batch() and thread_end_batch(). */
bool thread_batch_is_running(void);
