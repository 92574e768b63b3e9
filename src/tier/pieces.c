/*
 * A file's bytes as items: pieces of 128, 128 and 256 KiB, and then of 512 KiB each. These fit
 * memcached's default limit, and each chunk of a copy is one or two of them.
 */
#include "private.h"

#include <stdlib.h>
#include <string.h>

#include <larder/base/wait.h>

#define PIECE_MIN (128 * KIB)
#define PIECE_MAX (512 * KIB)

#define FIRST_POLL   (2 * MILLISECOND)
#define LONGEST_POLL (50 * MILLISECOND)

static uint64_t piece_start(uint64_t offset)
{
	uint64_t unit = offset < PIECE_MAX / 2 ? PIECE_MIN
			: offset < PIECE_MAX   ? PIECE_MAX / 2
					       : PIECE_MAX;

	return offset - offset % unit;
}

static size_t piece_length(const struct tier_file *file, uint64_t start)
{
	return MIN(MIN(MAX(start, PIECE_MIN), PIECE_MAX), file->size - start);
}

static struct tier_name name_at(const struct tier *tier, enum item_kind kind,
				const struct tier_file *file, uint64_t start)
{
	return secrets_name(&tier->secrets, kind, &start, 1, &file->name, sizeof(file->name));
}

bool range_is_whole_pieces(const struct tier_range *range)
{
	uint64_t end = range->offset + range->count;

	return piece_start(range->offset) == range->offset &&
	       (piece_start(end) == end || end == range->file.size);
}

void range_put(struct tier *tier, const struct tier_range *range, const char *bytes)
{
	assert(range_is_whole_pieces(range));
	for (size_t done = 0, length; done < range->count; done += length) {
		uint64_t start = range->offset + done;
		struct tier_name name = name_at(tier, ITEM_PIECE, &range->file, start);

		length = piece_length(&range->file, start);
		item_put(tier, &name, bytes + done, length);
	}
}

/* The pieces that cover a range, as far as they have been found. */
struct gathering {
	const struct tier_range *range;
	uint64_t start, next;
	char *bytes;
	bool same_reader;
};

static int gathering_init(struct gathering *gathering, const struct tier_range *range)
{
	uint64_t start = piece_start(range->offset);
	uint64_t last = piece_start(range->offset + range->count - 1);
	char *bytes = malloc(last + piece_length(&range->file, last) - start);

	*gathering = (struct gathering){ range, start, start, bytes, true };
	return bytes ? 0 : -ENOMEM;
}

static int gather(struct tier *tier, struct gathering *gathering)
{
	const struct tier_range *range = gathering->range;

	while (gathering->next < range->offset + range->count) {
		size_t length = piece_length(&range->file, gathering->next);
		struct item item = {
			.name = name_at(tier, ITEM_PIECE, &range->file, gathering->next),
			.bytes = gathering->bytes + (gathering->next - gathering->start),
			.count = length,
		};
		int error = item_get(tier, &item);

		if (error || item.count != length)
			return error ? error : -ENOENT;
		gathering->same_reader &= item.same_reader;
		gathering->next += length;
	}
	return 0;
}

static int gathering_finish(struct tier *tier, struct gathering *gathering, int error, char **bytes)
{
	const struct tier_range *range = gathering->range;

	if (error) {
		free(gathering->bytes);
		return error == -EINTR ? error : -ENOENT;
	}
	if (range->offset > gathering->start)
		memmove(gathering->bytes, gathering->bytes + (range->offset - gathering->start),
			range->count);
	*bytes = gathering->bytes;
	tier->bytes += range->count;
	return 0;
}

static int pause_for(struct tier *tier, int64_t time)
{
	int64_t deadline = clock_monotonic() + time;
	int error = 0;

	lock_acquire(&tier->lock);
	while (!error)
		error = tier->shutting_down ? -ECANCELED
					    : wait_until(&tier->changed, &tier->lock, deadline);
	lock_release(&tier->lock);
	return error == -ETIMEDOUT ? 0 : error;
}

/* Reads once more after taking the lease, whose last holder may only just have finished. */
static int gather_or_lease(struct tier *tier, struct gathering *gathering, struct tier_range *range)
{
	int64_t start = clock_monotonic();
	struct lease_request request = { name_at(tier, ITEM_LEASE, &range->file, range->offset),
					 .since = start };
	int error = -ENOENT;

	while (error == -ENOENT && !range->lease) {
		int64_t waited = clock_monotonic() - start;

		error = lease_take(tier, &request, &range->lease);
		if (error == -EAGAIN)
			error = pause_for(tier, MIN(FIRST_POLL + waited / 4, LONGEST_POLL));
		if (error)
			return error;
		error = gather(tier, gathering);
	}
	return error;
}

int tier_read(struct tier *tier, struct tier_range *range, char **bytes)
{
	assert_may_block();

	struct gathering gathering;
	int error = gathering_init(&gathering, range);

	if (!error)
		error = gather(tier, &gathering);
	if (error == -ENOENT && range_is_whole_pieces(range))
		error = gather_or_lease(tier, &gathering, range);
	if (!error)
		tier_withdraw(tier, range);
	return gathering_finish(tier, &gathering, error, bytes);
}

int tier_read_as_reader(struct tier *tier, const struct tier_file *file, char **bytes)
{
	assert_may_block();

	const struct tier_range range = { .file = *file, .count = file->size };
	struct gathering gathering;
	int error = gathering_init(&gathering, &range);

	if (!error)
		error = gather(tier, &gathering);
	if (!error && !gathering.same_reader)
		error = -EACCES;
	return gathering_finish(tier, &gathering, error, bytes);
}
