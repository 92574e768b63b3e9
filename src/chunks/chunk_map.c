/* Two sorted arrays: one of the extents that hold data, and one of the runs of holes. */
#include <larder/chunks/chunk_map.h>

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

static_assert(META_EXTENT_CHUNKS == EXTENT_SIZE / CHUNK_MAX + SMALL_CHUNKS - 1,
	      "the first extent has the most chunks");

void map_init(struct chunk_map *map)
{
	*map = (struct chunk_map){ 0 };
	list_init(&map->changed);
	list_init(&map->removed);
}

void map_mark_changed(struct chunk_map *map, struct extent *extent)
{
	if (list_empty(&extent->changed_link))
		list_append(&map->changed, &extent->changed_link);
}

void map_forget_changes(struct chunk_map *map)
{
	struct extent *extent;
	struct extent *next;

	list_for_each_safe(extent, next, &map->changed, changed_link)
		list_init(&extent->changed_link);
	list_for_each_safe(extent, next, &map->removed, changed_link)
		free(extent);
	list_init(&map->changed);
	list_init(&map->removed);
}

void map_finish(struct chunk_map *map)
{
	map_forget_changes(map);
	for (size_t i = 0; i < map->count; i++)
		free(map->extents[i]);
	free(map->extents);
	free(map->holes);
	map_init(map);
}

/* Looking up */

/* Returns the position of the first extent with this number or a higher one. */
static size_t extent_position(const struct chunk_map *map, uint64_t number)
{
	size_t low = 0, high = map->count;

	while (low < high) {
		size_t middle = low + (high - low) / 2;

		if (map->extents[middle]->number < number)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

/* Returns the position of the first run of holes that ends after the chunk `index`. */
static size_t hole_position(const struct chunk_map *map, uint64_t index)
{
	size_t low = 0, high = map->hole_count;

	while (low < high) {
		size_t middle = low + (high - low) / 2;

		if (map->holes[middle].end <= index)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

struct extent *map_next_extent(const struct chunk_map *map, uint64_t number)
{
	size_t position = extent_position(map, number);

	return position < map->count ? map->extents[position] : NULL;
}

struct extent *map_extent(const struct chunk_map *map, uint64_t number)
{
	struct extent *extent = map_next_extent(map, number);

	return extent && extent->number == number ? extent : NULL;
}

static struct chunk *slot_of(struct extent *extent, uint64_t index)
{
	uint64_t slot = index - extent_first_chunk(extent->number);

	assert(slot < ARRAY_SIZE(extent->chunks) && extent_of_chunk(index) == extent->number);
	return &extent->chunks[slot];
}

struct chunk map_chunk(const struct chunk_map *map, uint64_t index)
{
	struct extent *extent = map_extent(map, extent_of_chunk(index));

	return extent ? *slot_of(extent, index) : (struct chunk){ CHUNK_ABSENT };
}

const struct meta_hole *map_next_hole(const struct chunk_map *map, uint64_t index)
{
	size_t position = hole_position(map, index);

	return position < map->hole_count ? &map->holes[position] : NULL;
}

bool map_is_hole(const struct chunk_map *map, uint64_t index)
{
	const struct meta_hole *hole = map_next_hole(map, index);

	return hole && hole->first <= index;
}

uint64_t map_next_data(const struct chunk_map *map, uint64_t index)
{
	for (size_t at = extent_position(map, extent_of_chunk(index)); at < map->count; at++) {
		struct extent *extent = map->extents[at];
		uint64_t end = extent_first_chunk(extent->number + 1);

		for (index = MAX(index, extent_first_chunk(extent->number)); index < end; index++)
			if (slot_of(extent, index)->checksum != CHUNK_ABSENT)
				return index;
	}
	return NO_CHUNK;
}

uint64_t map_next_present(const struct chunk_map *map, uint64_t index)
{
	const struct meta_hole *hole = map_next_hole(map, index);
	uint64_t data = map_next_data(map, index);

	return hole ? MIN(MAX(hole->first, index), data) : data;
}

uint64_t map_next_absent(const struct chunk_map *map, uint64_t index)
{
	for (;;) {
		if (map_is_hole(map, index))
			index = map_next_hole(map, index)->end;
		if (map_chunk(map, index).checksum == CHUNK_ABSENT)
			return index;
		index++;
	}
}

uint64_t map_data_end(const struct chunk_map *map)
{
	uint64_t end = map->count ? extent_first_chunk(map->extents[map->count - 1]->number) : 0;

	for (uint64_t next; (next = map_next_data(map, end)) != NO_CHUNK;)
		end = next + 1;
	return end;
}

uint64_t map_end(const struct chunk_map *map)
{
	uint64_t holes_end = map->hole_count ? map->holes[map->hole_count - 1].end : 0;

	return MAX(map_data_end(map), holes_end);
}

/* Holes */

/* Replaces the runs from position `from` up to `to` by `count` others. */
static int splice_holes(struct chunk_map *map, size_t from, size_t to, const struct meta_hole *runs,
			size_t count)
{
	size_t total = map->hole_count - (to - from) + count;

	if (total > MAX_HOLES)
		return -ENOSPC;
	if (total > map->hole_count) {
		struct meta_hole *holes = reallocarray(map->holes, total, sizeof(*holes));

		if (!holes)
			return -ENOMEM;
		map->holes = holes;
	}
	for (size_t i = from; i < to; i++)
		map->hole_chunks -= map->holes[i].end - map->holes[i].first;
	memmove(map->holes + from + count, map->holes + to, (map->hole_count - to) * sizeof(*runs));
	for (size_t i = 0; i < count; i++) {
		map->holes[from + i] = runs[i];
		map->hole_chunks += runs[i].end - runs[i].first;
	}
	map->hole_count = total;
	map->holes_changed = true;
	return 0;
}

int map_add_holes(struct chunk_map *map, uint64_t first, uint64_t end)
{
	struct meta_hole run = { first, end };
	size_t from = hole_position(map, first), to = from;

	assert(first < end && end <= UINT32_MAX && map_next_present(map, first) >= end);
	if (from && map->holes[from - 1].end == first)
		run.first = map->holes[--from].first;
	if (to < map->hole_count && map->holes[to].first == end)
		run.end = map->holes[to++].end;
	return splice_holes(map, from, to, &run, 1);
}

static void clear_holes(struct chunk_map *map, uint64_t first, uint64_t end)
{
	size_t from = hole_position(map, first), to = from, count = 0;
	struct meta_hole rest[2] = { 0 };

	while (to < map->hole_count && map->holes[to].first < end)
		to++;
	if (from == to)
		return;
	if (map->holes[from].first < first)
		rest[count++] = (struct meta_hole){ map->holes[from].first, first };
	if (map->holes[to - 1].end > end)
		rest[count++] = (struct meta_hole){ end, map->holes[to - 1].end };
	/* Only a split can fail, since anything else needs no more room. */
	if (splice_holes(map, from, to, rest, count) < 0)
		(void)splice_holes(map, from, to, rest, 1);
}

/* Data */

static struct extent *add_extent(struct chunk_map *map, uint64_t number, uint64_t verified)
{
	size_t position = extent_position(map, number);

	if (map->count == map->capacity) {
		size_t capacity = MAX(2 * map->capacity, 1);
		struct extent **extents = reallocarray(map->extents, capacity, sizeof(void *));

		if (!extents)
			return NULL;
		map->extents = extents;
		map->capacity = capacity;
	}

	struct extent *extent = malloc(sizeof(*extent));

	if (!extent)
		return NULL;
	*extent = (struct extent){ .number = number, .verified = verified };
	list_init(&extent->changed_link);
	memmove(map->extents + position + 1, map->extents + position,
		(map->count++ - position) * sizeof(void *));
	map->extents[position] = extent;
	return extent;
}

static void set_slot(struct chunk_map *map, struct extent *extent, uint64_t index, struct chunk new)
{
	struct chunk *old = slot_of(extent, index);

	assert(!new.bytes == (new.checksum == CHUNK_ABSENT));
	if (new.checksum == old->checksum &&new.bytes == old->bytes)
		return;
	map->data_chunks += (new.checksum != CHUNK_ABSENT) - (old->checksum != CHUNK_ABSENT);
	map->edited_chunks += (new.checksum == CHUNK_EDITED) - (old->checksum == CHUNK_EDITED);
	map->bytes += new.bytes - old->bytes;
	extent->bytes += new.bytes - old->bytes;
	*old = new;
	map_mark_changed(map, extent);
}

int map_set_data(struct chunk_map *map, uint64_t index, struct chunk chunk, uint64_t verified)
{
	uint64_t number = extent_of_chunk(index);
	struct extent *extent = map_extent(map, number) ?: add_extent(map, number, verified);

	assert(chunk.checksum != CHUNK_ABSENT);
	if (!extent)
		return -ENOMEM;
	clear_holes(map, index, index + 1);
	set_slot(map, extent, index, chunk);
	return 0;
}

/* Returns whether the extent has lost all of its chunks, and with that its place in the array. */
static bool clear_extent(struct chunk_map *map, struct extent *extent, uint64_t first, uint64_t end)
{
	end = MIN(end, extent_first_chunk(extent->number + 1));
	for (uint64_t i = MAX(first, extent_first_chunk(extent->number)); i < end; i++)
		set_slot(map, extent, i, (struct chunk){ CHUNK_ABSENT });
	if (extent->bytes)
		return false;
	list_remove(&extent->changed_link);
	if (extent->recorded)
		list_append(&map->removed, &extent->changed_link);
	else
		free(extent);
	return true;
}

void map_clear(struct chunk_map *map, uint64_t first, uint64_t end)
{
	size_t at = extent_position(map, extent_of_chunk(first)), kept = at;

	if (first >= end)
		return;
	clear_holes(map, first, end);
	for (; at < map->count && extent_first_chunk(map->extents[at]->number) < end; at++)
		if (!clear_extent(map, map->extents[at], first, end))
			map->extents[kept++] = map->extents[at];
	if (kept < at)
		memmove(map->extents + kept, map->extents + at, (map->count - at) * sizeof(void *));
	map->count -= at - kept;
}
