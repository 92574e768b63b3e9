/*
 * An elastic thread pool. Threads start as tasks arrive, and end after ten idle seconds.
 *
 * The pool has no queue and no lock of its own. Its owner keeps the tasks, in whatever order and
 * under whatever bounds it needs, and the owner's lock guards the pool too. Every function and
 * callback here runs with that lock held, unless it says otherwise.
 */
#pragma once

#include <larder/base/lock.h>

struct pool_ops {
	const char *thread_name; /* at most 15 bytes */
	bool keeps_one_thread;	 /* the last thread stays, however long it is idle */

	/* How many threads the pool may have at present. */
	unsigned (*max_threads)(void *owner);
	/* Whether a task could start now. */
	bool (*has_task)(void *owner);
	/*
	 * Takes one task off the queue, calls pool_wake() so that the next task gets a thread, and
	 * runs the task. It may release the lock meanwhile.
	 */
	void (*run_task)(void *owner);

	/*
	 * Optional, for threads that may outlive pool_stop(). Each thread has a reference to the
	 * owner, which it puts as its last act, without the lock.
	 */
	void (*get_owner)(void *owner);
	void (*put_owner)(void *owner);
};

struct pool {
	const struct pool_ops *ops;
	void *owner;
	struct lock *lock;
	pthread_cond_t work, ended;
	unsigned threads, idle_threads;
	bool stopping;
};

/* Starts no thread, and needs no lock. `ops` and `lock` must outlive the pool's threads. */
void pool_init(struct pool *pool, const struct pool_ops *ops, void *owner, struct lock *lock);

/* Makes sure that the pool has a thread, so that a task queued before the unlock will run. */
int pool_ensure_thread(struct pool *pool);
/*
 * Call this whenever a task may have become ready. It wakes or starts one thread. If no thread can
 * be started, the task waits for a busy one or for the next call.
 */
void pool_wake(struct pool *pool);

/*
 * From now on, a thread ends as soon as no task is ready. This does not wait for the threads. A
 * task that is queued later still gets one, so the owner must refuse tasks or drain the pool again.
 */
void pool_stop(struct pool *pool);
/* Stops the pool, and waits until every thread has ended. The lock is released meanwhile. */
void pool_drain(struct pool *pool);
