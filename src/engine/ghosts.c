#include "ghosts.h"

#include <stdlib.h>

#include <larder/policy/cache.h>

/* Keeps the sums over a full list from overflowing. */
#define MAX_BYTES (CACHE_MAX_FILE_SIZE / 2)

struct ghost {
	struct table_link link;
	struct list order;
	uint64_t files, bytes; /* that the ghost stands for */
};

int ghosts_init(struct ghosts *ghosts)
{
	ghosts->bytes = 0;
	list_init(&ghosts->order);
	return table_init(&ghosts->table);
}

static void free_ghost(struct table_link *link, void *context)
{
	free(container_of(link, struct ghost, link));
}

void ghosts_finish(struct ghosts *ghosts)
{
	if (ghosts->table.buckets)
		table_visit(&ghosts->table, free_ghost, NULL);
	table_finish(&ghosts->table);
}

static void grow(struct ghosts *ghosts, struct ghost *ghost, uint64_t files, uint64_t bytes)
{
	bytes = MIN(bytes, MAX_BYTES - ghost->bytes);
	ghost->files = MIN(ghost->files + files, UINT32_MAX);
	ghost->bytes += bytes;
	ghosts->bytes += bytes;
}

static void destroy(struct ghosts *ghosts, struct ghost *ghost)
{
	ghosts->bytes -= ghost->bytes;
	table_remove(&ghosts->table, &ghost->link);
	list_remove(&ghost->order);
	free(ghost);
}

static void thin(struct ghosts *ghosts)
{
	struct ghost *ghost, *next, *heir = NULL;

	list_for_each_safe(ghost, next, &ghosts->order, order) {
		if (!heir) {
			heir = ghost;
			continue;
		}
		grow(ghosts, heir, ghost->files, ghost->bytes);
		destroy(ghosts, ghost);
		heir = NULL;
	}
}

static bool add(struct ghosts *ghosts, uint64_t id, uint64_t files, uint64_t bytes)
{
	struct ghost *ghost = table_find(&ghosts->table, id) ? NULL : calloc(1, sizeof(*ghost));

	if (!ghost)
		return false;
	if (ghosts->table.count == GHOSTS_MAX)
		thin(ghosts);
	grow(ghosts, ghost, files, bytes);
	table_insert(&ghosts->table, &ghost->link, id);
	list_append(&ghosts->order, &ghost->order);
	return true;
}

bool ghosts_add(struct ghosts *ghosts, uint64_t id, uint64_t size)
{
	return add(ghosts, id, 1, size);
}

uint64_t ghosts_take(struct ghosts *ghosts, uint64_t id)
{
	struct table_link *link = table_find(&ghosts->table, id);
	struct ghost *ghost = link ? container_of(link, struct ghost, link) : NULL;
	uint64_t files = ghost ? ghost->files : 0;

	if (ghost)
		destroy(ghosts, ghost);
	return files;
}

void ghosts_trim(struct ghosts *ghosts, uint64_t bytes)
{
	struct ghost *ghost, *next;

	list_for_each_safe(ghost, next, &ghosts->order, order) {
		if (ghosts->bytes <= bytes)
			break;
		destroy(ghosts, ghost);
	}
}

void ghosts_filter(struct ghosts *ghosts, bool (*keep)(void *context, uint64_t id), void *context)
{
	struct ghost *ghost, *next;

	list_for_each_safe(ghost, next, &ghosts->order, order)
		if (!keep(context, ghost->link.key))
			destroy(ghosts, ghost);
}

void ghosts_save(const struct ghosts *ghosts, struct stream *stream)
{
	const struct ghost *ghost;

	stream_put(stream, ghosts->table.count);
	list_for_each(ghost, &ghosts->order, order) {
		stream_put(stream, ghost->link.key);
		stream_put(stream, ghost->files);
		stream_put(stream, ghost->bytes);
	}
}

void ghosts_load(struct ghosts *ghosts, struct stream *stream)
{
	for (uint64_t left = stream_get(stream, GHOSTS_MAX); left && !stream->error; left--) {
		uint64_t id = stream_get(stream, UINT64_MAX);
		uint64_t files = stream_get(stream, UINT32_MAX);
		uint64_t bytes = stream_get(stream, MAX_BYTES);

		if (!stream->error)
			add(ghosts, id, files, bytes);
	}
}
