#include <larder/base/wait.h>

#include <errno.h>

#include <larder/base/clock.h>
#include <larder/base/util.h>

#define POLL_INTERVAL (100 * MILLISECOND)

static __thread struct {
	bool (*gave_up)(void *context);
	void *context;
	int64_t next_poll; /* 0 before the client's first wait */
	bool has_waited;
} client;

void wait_set_client(bool (*gave_up)(void *context), void *context)
{
	client.gave_up = gave_up;
	client.context = context;
	client.next_poll = 0;
	client.has_waited = false;
}

bool wait_has_client(void)
{
	return client.gave_up;
}

void wait_note_waited(void)
{
	client.has_waited = true;
}

bool wait_has_waited(void)
{
	return client.has_waited;
}

static int poll_client(struct lock *lock, int64_t now)
{
	lock_release(lock);
	bool gave_up = client.gave_up(client.context);
	lock_acquire(lock);

	if (gave_up)
		return -EINTR;
	client.next_poll = now + POLL_INTERVAL;
	return 0;
}

int wait_until(pthread_cond_t *condition, struct lock *lock, int64_t deadline)
{
	int64_t now = clock_monotonic();

	if (now >= deadline)
		return -ETIMEDOUT;
	client.has_waited = true;
	if (client.gave_up) {
		if (!client.next_poll)
			client.next_poll = now + WAIT_UNINTERRUPTED;
		if (now >= client.next_poll)
			return poll_client(lock, now);
		deadline = MIN(deadline, client.next_poll);
	}
	lock_wait_until(condition, lock, deadline);
	return 0;
}
