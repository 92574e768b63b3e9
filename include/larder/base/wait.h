/*
 * Waits that a client can give up on. A thread that serves a client says how to tell, and every
 * wait it then makes, however deep, ends with -EINTR once the client has had enough.
 */
#pragma once

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

#include <larder/base/clock.h>
#include <larder/base/lock.h>

/* Programs do not expect EINTR from a file, so a call that is merely slow is left to finish. */
#define WAIT_UNINTERRUPTED (300 * MILLISECOND)

/*
 * Sets the calling thread's client; NULL and NULL clear it. `gave_up` is called only once the
 * client's waits have grown long.
 */
void wait_set_client(bool (*gave_up)(void *context), void *context);
/* Whether the calling thread is serving a client. */
bool wait_has_client(void);
/* Whether the calling thread has been in wait_until() since wait_set_client(). */
bool wait_has_waited(void);
/* Makes a wait by other means than wait_until() count for wait_has_waited(). */
void wait_note_waited(void);

/*
 * Waits as lock_wait() does, and may return 0 for no reason. Returns -EINTR if the client gave up,
 * and -ETIMEDOUT once clock_monotonic() has passed `deadline`, which may be FOREVER.
 */
int wait_until(pthread_cond_t *condition, struct lock *lock, int64_t deadline);
