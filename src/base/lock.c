/* Timed locks and waits, and the record of which locks each thread holds. */
#include <larder/base/lock.h>

#include <stdio.h>
#include <stdlib.h>

#include <larder/base/clock.h>

static __thread const struct lock *held[LOCK_RANKS];

/* The message goes straight to stderr, because the log has a lock of its own. */
void lock_note_acquire(const struct lock *lock)
{
	for (enum lock_rank rank = lock->rank; rank < LOCK_RANKS; rank++) {
		if (!held[rank])
			continue;
		fprintf(stderr, "larder: a lock of rank %u is taken under one of rank %u\n",
			lock->rank, rank);
		abort();
	}
	held[lock->rank] = lock;
}

void lock_note_release(const struct lock *lock)
{
	assert_locked(lock);
	held[lock->rank] = NULL;
}

const struct lock *lock_held(enum lock_rank rank)
{
	return held[rank];
}

static struct timespec to_timespec(int64_t time)
{
	return (struct timespec){ .tv_sec = time / SECOND, .tv_nsec = time % SECOND };
}

/* The deadline is by the wall clock, because ThreadSanitizer knows no other timed lock. */
int lock_acquire_by(struct lock *lock, int64_t deadline)
{
	const struct timespec until = to_timespec(deadline);
	int error = -pthread_mutex_timedlock(&lock->mutex, &until);

	if (LOCK_CHECKS && !error)
		lock_note_acquire(lock);
	return error;
}

/* A wait takes its lock again at the end, which must keep to the order too. */
static void check_wait(const struct lock *lock)
{
	if (LOCK_CHECKS) {
		lock_note_release(lock);
		lock_note_acquire(lock);
	}
}

void lock_wait(pthread_cond_t *condition, struct lock *lock)
{
	check_wait(lock);
	pthread_cond_wait(condition, &lock->mutex);
}

int lock_wait_until(pthread_cond_t *condition, struct lock *lock, int64_t deadline)
{
	const struct timespec until = to_timespec(deadline);

	check_wait(lock);
	return -pthread_cond_clockwait(condition, &lock->mutex, CLOCK_MONOTONIC, &until);
}
