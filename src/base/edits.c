#include <larder/base/edits.h>

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/util.h>

void edits_reset(struct edits *edits, uint64_t size)
{
	free(edits->ranges);
	*edits = (struct edits){ .cut = size };
}

int edits_reserve(struct edits *edits)
{
	struct range *ranges = reallocarray(edits->ranges, edits->count + 1, sizeof(*ranges));

	if (!ranges)
		return -ENOMEM;
	edits->ranges = ranges;
	return 0;
}

/* Puts `range` in place of the ranges from `first` up to, but without, `last`. */
static void splice(struct edits *edits, unsigned first, unsigned last, struct range range)
{
	struct range *ranges = edits->ranges;

	memmove(ranges + first + 1, ranges + last, (edits->count - last) * sizeof(*ranges));
	ranges[first] = range;
	edits->count = edits->count + 1 - (last - first);
}

static void merge_closest(struct edits *edits)
{
	const struct range *ranges = edits->ranges;
	unsigned best = 0;

	for (unsigned i = 1; i + 1 < edits->count; i++)
		if (ranges[i + 1].start - ranges[i].end < ranges[best + 1].start - ranges[best].end)
			best = i;
	splice(edits, best, best + 2, (struct range){ ranges[best].start, ranges[best + 1].end });
}

void edits_add(struct edits *edits, uint64_t start, uint64_t end)
{
	unsigned first = 0;

	assert(edits->ranges);
	if (start >= end)
		return;
	while (first < edits->count && edits->ranges[first].end < start)
		first++;

	unsigned last = first;

	for (; last < edits->count && edits->ranges[last].start <= end; last++) {
		start = MIN(start, edits->ranges[last].start);
		end = MAX(end, edits->ranges[last].end);
	}
	splice(edits, first, last, (struct range){ start, end });
	if (edits->count > EDITS_MAX_RANGES)
		merge_closest(edits);
}

void edits_truncate(struct edits *edits, uint64_t size)
{
	edits->cut = MIN(edits->cut, size);
	while (edits->count && edits->ranges[edits->count - 1].start >= size)
		edits->count--;
	if (edits->count && edits->ranges[edits->count - 1].end > size)
		edits->ranges[edits->count - 1].end = size;
}

int edits_copy(struct edits *copy, const struct edits *edits)
{
	edits_reset(copy, edits->cut);
	if (!edits->count)
		return 0;
	copy->ranges = calloc(edits->count, sizeof(*edits->ranges));
	if (!copy->ranges)
		return -ENOMEM;
	memcpy(copy->ranges, edits->ranges, edits->count * sizeof(*edits->ranges));
	copy->count = edits->count;
	return 0;
}

uint64_t edits_bytes(const struct edits *edits)
{
	uint64_t bytes = 0;

	for (unsigned i = 0; i < edits->count; i++)
		bytes += edits->ranges[i].end - edits->ranges[i].start;
	return bytes;
}

bool edits_cover(const struct edits *edits, uint64_t offset)
{
	for (unsigned i = 0; i < edits->count && edits->ranges[i].start <= offset; i++)
		if (offset < edits->ranges[i].end)
			return true;
	return false;
}
