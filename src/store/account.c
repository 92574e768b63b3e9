/* Decides from a copy's account how much may be fetched beyond what its readers ask for. */
#include "account.h"

#include "copy.h"
#include "store.h"

/* A file up to this size is fetched whole at its first read. */
#define SMALL_FILE MIB
/* Any file may cost this much beyond its earnings, so that its first few reads are cached. */
#define ALLOWANCE (4 * MIB)

/* A paced fill takes readers who have used and waited for at least these parts of the file. */
#define PACED_USED_PART	  8
#define PACED_WAITED_PART 32

static int64_t credit(const struct account *account)
{
	return (int64_t)(ALLOWANCE + 2 * account->used - account->fetched);
}

/*
 * Savings are for buying the whole file. They would only be wasted on a file that cannot be whole,
 * or that the cache has had no room for.
 */
void account_open(struct copy *copy)
{
	struct account *account = &copy->account;

	assert_locked(&copy->store->lock);
	if (credit(account) > (int64_t)ALLOWANCE &&
	    (copy->present < account->chunks_at_close || !copy_fits(copy)))
		*account = (struct account){ 0 };
}

/* The first wait is free: a reader who has looked once may well not look again. */
void account_note_wait(struct copy *copy)
{
	struct backing_speed speed = backing_speed(copy->store->backing);
	double rate = speed.bytes_per_second > 0 ? speed.bytes_per_second : speed.assumed;

	assert_locked(&copy->store->lock);
	if (copy->account.fetched)
		copy->account.waited +=
			(uint64_t)MIN(rate * (double)speed.latency / SECOND, CHUNK_MAX);
}

void account_charge(struct copy *copy, uint64_t bytes)
{
	assert_locked(&copy->store->lock);
	if (!copy->wanted_whole)
		copy->account.fetched += bytes;
}

void account_refund(struct copy *copy, uint64_t bytes)
{
	assert_locked(&copy->store->lock);
	if (!copy->wanted_whole)
		copy->account.fetched -= MIN(bytes, copy->account.fetched);
}

bool account_affords(const struct copy *copy, uint64_t bytes)
{
	assert_locked(&copy->store->lock);
	if (plan_is_storing(copy) && copy_fits(copy) &&
	    (copy_size(copy) <= COPY_MEDIUM_FILE || copy->activity.fill == FILL_WHOLE))
		return true;
	return credit(&copy->account) >= (int64_t)bytes;
}

/* The allowance is left to the readers. */
bool account_affords_fill(const struct copy *copy)
{
	assert_locked(&copy->store->lock);
	return credit(&copy->account) >= (int64_t)(ALLOWANCE + CHUNK_MAX);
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
	if (size <= SMALL_FILE)
		return FILL_WHOLE;

	uint64_t missing = missing_bytes(copy);

	if (size <= COPY_MEDIUM_FILE)
		return account->used + account->waited >= missing ? FILL_WHOLE : FILL_NONE;
	if (credit(account) >= (int64_t)missing)
		return FILL_WHOLE;
	return account->used >= size / PACED_USED_PART &&
			       account->waited >= size / PACED_WAITED_PART
		       ? FILL_PACED
		       : FILL_NONE;
}
