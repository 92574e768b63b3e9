/*
 * Makes a flock() end as soon as the process is killed.
 *
 * A thread that waits for a hung mount outlives SIGKILL, and with it stay all the descriptors that
 * the threads share, and their locks. A holder is a thread that shares no descriptors and waits for
 * nothing else, so its one descriptor is closed at once.
 */
#pragma once

#include <pthread.h>
#include <semaphore.h>
#include <stdbool.h>

/* All zeros is a holder without a lock. One thread at a time may use a holder. */
struct lock_holder {
	enum {
		LOCK_HOLDER_EMPTY,
		LOCK_HOLDER_SHARED, /* `fd` is among the process's descriptors */
		LOCK_HOLDER_APART,  /* `fd` is valid on `thread` alone */
	} state;
	int fd;
	pthread_t thread;
	sem_t started, released;
};

/* Takes `fd`, which has no duplicates. If no thread can hold it, it stays open as it is. */
void lock_holder_take(struct lock_holder *holder, int fd);
/* Closes the descriptor, if there is one, and so ends its lock. */
void lock_holder_release(struct lock_holder *holder);
