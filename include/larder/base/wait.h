/*
 * Waits that a client can give up on. A thread that serves a client says how to tell, and every
 * wait it then makes, however deep, ends with -EINTR once the client has had enough.
 */
#pragma once

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

#include <larder/base/lock.h>

/* Until wait_set_client(NULL, NULL). `gave_up` is asked only once waits have grown long. */
void wait_set_client(bool (*gave_up)(void *context), void *context);
bool wait_has_client(void);

/*
 * As lock_wait(), and it too may return 0 for no reason. -ETIMEDOUT once clock_monotonic()
 * has passed `deadline`, which may be FOREVER.
 */
int wait_until(pthread_cond_t *condition, struct lock *lock, int64_t deadline);
