/* Keeps a scan of a file that is too large for the cache from evicting the other files. */
#include "admission.h"

#include "extents.h"
#include "store.h"

/* New work may displace one part in this of the cache. */
#define ALLOWANCE_RATIO 10
/* How much data copy_fetch() takes of a file before it judges whether the rest is sparse enough. */
#define SAMPLE (8 * MIB)

void admission_note_read(struct copy *copy, uint64_t offset, size_t count)
{
	struct admission *admission = &copy->admission;
	uint64_t distance = MAX(offset, admission->position) - MIN(offset, admission->position);

	extents_divide(copy);
	if (!copy->divided)
		return;
	if (admission->open != copy->last_open.number && distance > EXTENT_SIZE)
		*admission = (struct admission){ .stored_before = copy->stored };
	admission->open = copy->last_open.number;
	admission->position = offset + count;
	admission->bytes_read += count;
	admission->repeating = accesses_note_read(copy, offset, count);
}

/* Whether the file would fit if the rest had as many holes as what is known of it. */
static bool may_turn_out_to_fit(const struct copy *copy)
{
	double limit = (double)copy_limit(copy);
	double held = (double)copy->record.bytes;

	return held < MIN(SAMPLE, limit / ALLOWANCE_RATIO) ||
	       held * (double)copy_size(copy) <= limit * (double)copy_known_bytes(copy);
}

/* A compressed file looks sparse too, so a client's reads must have met a hole to be believed. */
static bool is_expected_to_fit(const struct copy *copy)
{
	uint64_t data = copy_size(copy) - MIN(copy->expected_holes, copy_size(copy));

	return copy->expected_holes && (copy->wanted_whole || copy->map.hole_count) &&
	       data <= copy_limit(copy) && copy->record.bytes <= data + SAMPLE;
}

static bool is_within_allowance(const struct copy *copy, uint64_t coming)
{
	const struct admission *admission = &copy->admission;
	uint64_t allowance = copy_limit(copy) / ALLOWANCE_RATIO;

	return admission->bytes_read <= allowance &&
	       copy->stored - admission->stored_before + coming < allowance;
}

/* Only the engine knows how full a partition is, so one with a max_size has no free room here. */
static bool has_free_room(const struct copy *copy, uint64_t bytes)
{
	const struct store *store = copy->store;
	uint64_t low = share_of(store->space.capacity, store->config.cache.low_watermark);

	return copy_limit(copy) == store->space.capacity && store->space.used + bytes <= low &&
	       bytes <= space_estimate_left(store);
}

bool admission_allows(const struct copy *copy)
{
	uint64_t coming = copy->pending * CHUNK_MAX;

	assert_locked(&copy->store->lock);
	if (copy_fits(copy) || is_expected_to_fit(copy) ||
	    (copy->wanted_whole && may_turn_out_to_fit(copy)))
		return true;
	if (!copy->active || copy->wanted_whole ||
	    copy->admission.position > copy->store->space.max_file_size)
		return false;
	/* A pinned or dropped copy would fill the cache with extents that cannot be evicted. */
	if (!copy->indexed || store_is_pinned(copy->store, copy->id))
		return false;
	return copy->admission.repeating || is_within_allowance(copy, coming) ||
	       has_free_room(copy, coming + CHUNK_MAX);
}
