/* Decides from a copy's account how much may be fetched beyond what its readers ask for. */
#include "account.h"

#include "copy.h"
#include "store.h"

/* What the store may fetch before any reader has earned it. */
#define ALLOWANCE (4 * MIB)

/* A paced fill takes readers who have used and waited for at least these parts of the file. */
#define PACED_USED_PART	  16
#define PACED_WAITED_PART 64

/*
 * Savings are for buying the whole file. They would only be wasted on a file that cannot be whole,
 * or that the cache has had no room for.
 */
void account_open(struct copy *copy)
{
	assert_locked(&copy->store->lock);
	if (copy->account.used &&
	    (copy->present < copy->account.chunks_at_close || !copy_fits(copy)))
		copy->account = (struct account){ 0 };
}

/* The first wait is free: a reader who has looked once may well not look again. */
void account_note_wait(struct copy *copy)
{
	struct backing_speed speed = backing_speed(copy->store->backing);
	double rate = speed.bytes_per_second > 0 ? speed.bytes_per_second : speed.assumed;

	assert_locked(&copy->store->lock);
	if (copy->account.used)
		copy->account.waited +=
			(uint64_t)MIN(rate * (double)speed.latency / SECOND, CHUNK_MAX);
}

/* Whether all of the file is going to be fetched and kept, however little more is read. */
static bool is_bought(const struct copy *copy)
{
	return (copy->activity.fill == FILL_WHOLE || copy_size(copy) <= COPY_SMALL_FILE) &&
	       plan_is_storing(copy) && (copy->wanted_whole || copy_fits(copy));
}

/* Returns what is left of `bytes`. */
static uint64_t refill_allowance(struct store *store, uint64_t bytes)
{
	uint64_t repaid = MIN(bytes, store->allowance_spent);

	store->allowance_spent -= repaid;
	return bytes - repaid;
}

void account_note_read(struct copy *copy, uint64_t bytes)
{
	assert_locked(&copy->store->lock);
	copy->account.used += bytes;
	if (is_bought(copy))
		refill_allowance(copy->store, bytes);
	else
		copy->account.savings += refill_allowance(copy->store, 2 * bytes);
}

uint64_t account_charge(struct copy *copy, uint64_t bytes)
{
	uint64_t own = MIN(bytes, copy->account.savings);

	assert_locked(&copy->store->lock);
	if (is_bought(copy))
		return 0;
	copy->account.savings -= own;
	copy->store->allowance_spent += bytes - own;
	return bytes;
}

void account_refund(struct copy *copy, uint64_t price)
{
	assert_locked(&copy->store->lock);
	copy->account.savings += refill_allowance(copy->store, price);
}

bool account_affords(const struct copy *copy, uint64_t bytes)
{
	assert_locked(&copy->store->lock);
	return copy->store->allowance_spent + bytes <= ALLOWANCE + copy->account.savings ||
	       is_bought(copy);
}

/* The bytes that are neither on disk nor being fetched. The last chunk counts as a full one. */
static uint64_t missing_bytes(const struct copy *copy)
{
	uint64_t chunks = chunk_count(copy_size(copy));
	uint64_t bytes = (chunks - MIN(chunks, copy->present + copy->pending)) * CHUNK_MAX;

	for (uint64_t i = 0; i < SMALL_CHUNKS; i++)
		if (!copy_has(copy, i) && !fetch_find(copy, i))
			bytes -= MIN(bytes, CHUNK_MAX - chunk_length(i, copy_size(copy)));
	return bytes;
}

enum fill account_earned_fill(const struct copy *copy)
{
	const struct account *account = &copy->account;
	uint64_t size = copy_size(copy);

	assert_locked(&copy->store->lock);
	if (!copy_fits(copy))
		return FILL_NONE;
	if (size <= COPY_SMALL_FILE)
		return FILL_WHOLE;

	uint64_t missing = missing_bytes(copy);

	if (size <= COPY_MEDIUM_FILE)
		return account->used + account->waited >= missing ? FILL_WHOLE : FILL_NONE;
	if (account->savings >= missing)
		return FILL_WHOLE;
	return account->used >= size / PACED_USED_PART &&
			       account->waited >= size / PACED_WAITED_PART
		       ? FILL_PACED
		       : FILL_NONE;
}
