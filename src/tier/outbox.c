/* The outbox: bytes that wait to go to the tier, and the threads that validate and send them. */
#include "private.h"

#include <stdlib.h>
#include <string.h>

#define MAX_BYTES  (128 * MIB)
#define MAX_OFFERS 4096
/* A sender spends most of its time waiting for the validator, whose one check serves a batch. */
#define MAX_SENDERS   16
#define MAX_BATCH     (8 * MIB)
#define DRAIN_TIMEOUT (2 * SECOND)

struct offer {
	struct list link;
	struct tier_range range;
	char bytes[];
};

/* Moves the oldest offer, and others of its file, to `batch`. Returns their size in bytes. */
static uint64_t take_batch(struct outbox *outbox, struct list *batch)
{
	const struct offer *oldest = list_first(&outbox->offers, struct offer, link);
	struct offer *offer;
	struct offer *next;
	uint64_t bytes = 0;

	list_init(batch);
	list_for_each_safe(offer, next, &outbox->offers, link) {
		if (bytes >= MAX_BATCH)
			break;
		if (!tier_file_equal(&offer->range.file, &oldest->range.file))
			continue;
		list_remove(&offer->link);
		list_append(batch, &offer->link);
		outbox->waiting--;
		bytes += offer->range.count;
	}
	return bytes;
}

static void send_batch(struct tier *tier, struct list *batch, bool wanted)
{
	const struct tier_validator *validator = &tier->outbox.validator;
	const struct tier_file *file = &list_first(batch, struct offer, link)->range.file;
	bool valid =
		wanted && tier_takes_items(tier) && validator->is_current(validator->context, file);
	struct offer *offer;
	struct offer *next;

	list_for_each_safe(offer, next, batch, link) {
		if (valid)
			range_put(tier, &offer->range, offer->bytes);
		tier_withdraw(tier, &offer->range);
		free(offer);
	}
}

static unsigned max_senders(void *tier)
{
	return MAX_SENDERS;
}

static bool has_offer(void *owner)
{
	const struct tier *tier = owner;

	return tier->outbox.waiting;
}

static void send_next_batch(void *owner)
{
	struct tier *tier = owner;
	struct outbox *outbox = &tier->outbox;
	struct list batch;
	uint64_t bytes = take_batch(outbox, &batch);
	bool wanted = outbox->open;

	pool_wake(&outbox->senders);
	lock_release(&tier->lock);
	send_batch(tier, &batch, wanted);
	lock_acquire(&tier->lock);
	outbox->bytes -= bytes;
	pthread_cond_broadcast(&outbox->progress);
}

static const struct pool_ops senders = {
	.thread_name = "larder-send",
	.max_threads = max_senders,
	.has_task = has_offer,
	.run_task = send_next_batch,
};

void outbox_init(struct tier *tier)
{
	struct outbox *outbox = &tier->outbox;

	*outbox = (struct outbox){ .progress = PTHREAD_COND_INITIALIZER };
	pool_init(&outbox->senders, &senders, tier, &tier->lock);
	list_init(&outbox->offers);
}

static bool enqueue(struct tier *tier, struct offer *offer)
{
	struct outbox *outbox = &tier->outbox;

	assert_locked(&tier->lock);
	assert(outbox->waiting <= MAX_OFFERS);
	if (!outbox->open || outbox->waiting == MAX_OFFERS || outbox->bytes >= MAX_BYTES ||
	    pool_ensure_thread(&outbox->senders) < 0)
		return false;
	list_append(&outbox->offers, &offer->link);
	outbox->waiting++;
	outbox->bytes += offer->range.count;
	pool_wake(&outbox->senders);
	return true;
}

void tier_offer(struct tier *tier, struct tier_range *range, const char *bytes)
{
	struct offer *offer =
		range_is_whole_pieces(range) ? malloc(sizeof(*offer) + range->count) : NULL;
	bool queued = false;

	assert_may_block();
	if (offer) {
		offer->range = *range;
		memcpy(offer->bytes, bytes, range->count);
		lock_acquire(&tier->lock);
		queued = enqueue(tier, offer);
		lock_release(&tier->lock);
	}
	if (queued)
		return;
	free(offer);
	tier_withdraw(tier, range);
}

bool tier_await_room(struct tier *tier)
{
	struct outbox *outbox = &tier->outbox;

	assert_may_block();
	lock_acquire(&tier->lock);
	while (!tier->shutting_down &&
	       (outbox->bytes > MAX_BYTES / 2 || outbox->waiting > MAX_OFFERS / 2))
		lock_wait(&outbox->progress, &tier->lock);

	bool shutting_down = tier->shutting_down;

	lock_release(&tier->lock);
	return !shutting_down && tier_takes_items(tier);
}

void tier_set_validator(struct tier *tier, const struct tier_validator *validator)
{
	struct outbox *outbox = &tier->outbox;

	assert_may_block();
	lock_acquire(&tier->lock);
	outbox->open = false;
	pool_drain(&outbox->senders);
	pool_init(&outbox->senders, &senders, tier, &tier->lock);
	outbox->validator = validator ? *validator : (struct tier_validator){ 0 };
	outbox->open = validator;
	lock_release(&tier->lock);
}

void tier_begin_shutdown(struct tier *tier)
{
	int64_t deadline = clock_monotonic() + DRAIN_TIMEOUT;

	assert_may_block();
	if (!tier)
		return;
	lock_acquire(&tier->lock);
	tier->shutting_down = true;
	pthread_cond_broadcast(&tier->changed);
	while (tier->outbox.bytes &&
	       lock_wait_until(&tier->outbox.progress, &tier->lock, deadline) == 0)
		continue;
	lock_release(&tier->lock);
}
