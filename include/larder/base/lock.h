/*
 * Mutexes that know their rank in the lock order. In a debug build, taking a lock out of order or
 * failing an assertion below aborts the process. In other builds a lock is a bare pthread mutex.
 */
#pragma once

#include <assert.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

/*
 * Every kind of mutex in larder. A thread may take a lock only while it holds none of the same or a
 * later rank. The table in docs/locking.md says what each one guards.
 */
enum lock_rank {
	LOCK_RELOAD,
	LOCK_ENGINE,
	LOCK_TREE,
	LOCK_WRITEBACK,
	LOCK_PIN_ADMISSION,
	LOCK_COPY_IO,
	LOCK_STORE,
	LOCK_HIT_SHARD,
	LOCK_RECORD_DELETION,
	LOCK_BACKING,
	LOCK_META,
	LOCK_TIER,
	LOCK_TIER_SERVER,
	LOCK_NOTIFIER,
	LOCK_FUSE_WORKERS,
	LOCK_FUSE_PACE,
	LOCK_FUSE_GATE,
	LOCK_PASSTHROUGH,
	LOCK_TAKEOVER_GROWTH,
	LOCK_REQUEST_LOG,
	LOCK_LOG,
	LOCK_RANKS
};

struct lock {
	pthread_mutex_t mutex;
	enum lock_rank rank;
};

#define LOCK_INITIALIZER(order)                                                                    \
	{                                                                                          \
		.mutex = PTHREAD_MUTEX_INITIALIZER, .rank = (order)                                \
	}

/* The bookkeeping behind the assertions. Only debug builds call these. */
void lock_note_acquire(const struct lock *lock);
void lock_note_release(const struct lock *lock);
/* For assertions only: the calling thread's lock of this rank, or NULL. */
const struct lock *lock_held(enum lock_rank rank);

#ifdef NDEBUG
#define LOCK_CHECKS false
#else
#define LOCK_CHECKS true
#endif

/* The calling thread holds `lock`. */
#define assert_locked(lock) ((void)sizeof(*(lock)), assert(lock_held((lock)->rank) == (lock)))
/* The calling thread holds no lock of this rank. */
#define assert_unlocked(rank) assert(!lock_held(rank))
/* The calling thread may wait for a server, because it holds neither lock that cache hits need. */
#define assert_may_block() (assert_unlocked(LOCK_TREE), assert_unlocked(LOCK_STORE))

static inline void lock_acquire(struct lock *lock)
{
	if (LOCK_CHECKS)
		lock_note_acquire(lock);
	pthread_mutex_lock(&lock->mutex);
}

static inline void lock_release(struct lock *lock)
{
	if (LOCK_CHECKS)
		lock_note_release(lock);
	pthread_mutex_unlock(&lock->mutex);
}

/* Acquires `lock`, or gives up with -ETIMEDOUT once clock_wall() has passed `deadline`. */
int lock_acquire_by(struct lock *lock, int64_t deadline);

/*
 * The waits on a condition. Both need `lock` held, release it while they wait, and may return for
 * no reason. Waits that a client can interrupt are in wait.h.
 */
void lock_wait(pthread_cond_t *condition, struct lock *lock);
/* Returns -ETIMEDOUT once clock_monotonic() has passed `deadline`. */
int lock_wait_until(pthread_cond_t *condition, struct lock *lock, int64_t deadline);
