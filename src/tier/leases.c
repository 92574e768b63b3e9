/*
 * Leases. A lease expires within seconds, so that a dead machine holds nobody up. A holder that
 * needs longer renews its lease, and writes a sealed count of the renewals into the item. Other
 * machines wait for as long as that count rises, which a server cannot bring about.
 */
#include "private.h"

#include <endian.h>
#include <sodium.h>
#include <stdlib.h>

#include <larder/base/thread.h>

#define LEASE_SECONDS  4
#define RENEW_INTERVAL SECOND
#define MAX_RENEWALS   600
/* For a lease that is not renewed. A server may keep such a lease for ever. */
#define PATIENCE ((LEASE_SECONDS + 1) * SECOND)

struct tier_lease {
	struct list link; /* in renewer.leases, until MAX_RENEWALS */
	int64_t renew_at;
	uint64_t holder, renewals;
	struct tier_server *server;
	struct tier_name name;
};

/* The value of a renewed lease, in little-endian order. */
struct renewal {
	uint64_t holder; /* random for each lease */
	uint64_t count;
};

static void schedule(struct tier *tier, struct tier_lease *lease)
{
	assert_locked(&tier->lock);
	lease->renew_at = clock_monotonic() + RENEW_INTERVAL;
	list_append(&tier->renewer.leases, &lease->link);
}

/* Releases the lock meanwhile, and `lease` may be freed then. */
static void renew(struct tier *tier, struct tier_lease *lease)
{
	const struct renewal renewal = { htole64(lease->holder), htole64(++lease->renewals) };
	struct tier_server *server = lease->server;
	struct tier_name name = lease->name;

	list_remove(&lease->link);
	if (lease->renewals < MAX_RENEWALS)
		schedule(tier, lease);
	lock_release(&tier->lock);
	if (server_is_up(server))
		item_replace(server, &name, (const char *)&renewal, sizeof(renewal), LEASE_SECONDS);
	lock_acquire(&tier->lock);
}

/* An idle thread wakes once an interval, which spares each new lease a signal. */
static void *run_renewer(void *argument)
{
	struct tier *tier = argument;
	struct renewer *renewer = &tier->renewer;

	lock_acquire(&tier->lock);
	while (!renewer->stopping) {
		struct tier_lease *first =
			list_empty(&renewer->leases)
				? NULL
				: list_first(&renewer->leases, struct tier_lease, link);
		int64_t now = clock_monotonic();

		if (first && first->renew_at <= now)
			renew(tier, first);
		else
			lock_wait_until(&renewer->wake, &tier->lock,
					first ? first->renew_at : now + RENEW_INTERVAL);
	}
	lock_release(&tier->lock);
	return NULL;
}

int renewer_start(struct tier *tier)
{
	struct renewer *renewer = &tier->renewer;

	*renewer = (struct renewer){ .wake = PTHREAD_COND_INITIALIZER };
	list_init(&renewer->leases);

	int error = thread_start(&renewer->thread, "larder-renew", run_renewer, tier);

	renewer->started = !error;
	return error;
}

void renewer_stop(struct tier *tier)
{
	if (!tier->renewer.started)
		return;
	lock_acquire(&tier->lock);
	tier->renewer.stopping = true;
	pthread_cond_signal(&tier->renewer.wake);
	lock_release(&tier->lock);
	pthread_join(tier->renewer.thread, NULL);
}

/*
 * Only the first holder's renewals count. Otherwise, while the backing mount hangs for all, each
 * machine would wait for every other to time out in turn.
 */
static bool was_renewed(struct tier_server *server, struct lease_request *request)
{
	struct renewal renewal;
	struct item item = { request->name, (char *)&renewal, .count = sizeof(renewal) };

	if (item_get_from(server, &item) < 0 || item.count != sizeof(renewal) ||
	    le64toh(renewal.count) <= request->renewals ||
	    (request->renewals && le64toh(renewal.holder) != request->holder))
		return false;
	request->holder = le64toh(renewal.holder);
	request->renewals = le64toh(renewal.count);
	return true;
}

static bool is_worth_waiting(struct tier_server *server, struct lease_request *request)
{
	if (clock_monotonic() - request->since < PATIENCE)
		return true;
	request->since = clock_monotonic();
	return was_renewed(server, request);
}

int lease_take(struct tier *tier, struct lease_request *request, struct tier_lease **result)
{
	struct tier_lease *lease = calloc(1, sizeof(*lease));

	if (!lease)
		return -ENOMEM;

	int error = item_add(tier, &request->name, LEASE_SECONDS, &lease->server);

	if (error == -EEXIST && is_worth_waiting(lease->server, request))
		error = -EAGAIN;
	if (error) {
		free(lease);
		return error;
	}
	lease->name = request->name;
	randombytes_buf(&lease->holder, sizeof(lease->holder));
	lock_acquire(&tier->lock);
	schedule(tier, lease);
	lock_release(&tier->lock);
	*result = lease;
	return 0;
}

/* A lease that cannot be deleted expires by itself. */
void tier_withdraw(struct tier *tier, struct tier_range *range)
{
	struct tier_lease *lease = range->lease;

	assert_may_block();
	if (!lease)
		return;
	lock_acquire(&tier->lock);
	list_remove(&lease->link);
	lock_release(&tier->lock);
	item_delete(lease->server, &lease->name);
	free(lease);
	range->lease = NULL;
}
