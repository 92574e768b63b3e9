/* The directories that a walker may come to. */
#include "lookahead.h"

#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define MAX_ENTRIES 4096
/* Of one directory. A walker that gets past them has more added. */
#define MAX_CHILDREN 1024
#define MAX_BATCHES  64

/* Hits get the tree lock after each batch. */
#define BATCH_ENTRIES	  256
#define BATCH_DIRECTORIES 32

int frontier_init(struct frontier *frontier)
{
	list_init(&frontier->entries);
	list_append(&frontier->entries, &frontier->cursor);
	return table_init(&frontier->by_id);
}

void frontier_finish(struct frontier *frontier)
{
	struct frontier_entry *entry;

	while ((entry = frontier_next(frontier, &frontier->entries, false)))
		frontier_remove(frontier, entry);
	table_finish(&frontier->by_id);
}

struct frontier_entry *frontier_find(const struct frontier *frontier, const struct node *directory)
{
	struct table_link *link = table_find(&frontier->by_id, node_id(directory));

	return link ? container_of(link, struct frontier_entry, by_id) : NULL;
}

struct frontier_entry *frontier_next(const struct frontier *frontier, const struct list *link,
				     bool backward)
{
	struct list *next = backward ? link->prev : link->next;

	if (next == &frontier->cursor)
		next = backward ? next->prev : next->next;
	return next == &frontier->entries ? NULL : container_of(next, struct frontier_entry, link);
}

void frontier_remove(struct frontier *frontier, struct frontier_entry *entry)
{
	list_remove(&entry->link);
	table_remove(&frontier->by_id, &entry->by_id);
	node_put(entry->directory);
	free(entry);
}

void frontier_seek(struct frontier *frontier, struct frontier_entry *entry)
{
	list_remove(&frontier->cursor);
	list_append(&entry->link, &frontier->cursor);
}

/* Keeps the entries at `place` and of `parent`, which the caller is using. */
static bool make_room(struct frontier *frontier, const struct list *place,
		      const struct node *parent)
{
	struct list *first = frontier->entries.next;

	if (frontier->by_id.count < MAX_ENTRIES)
		return true;
	if (first == &frontier->cursor || first == place)
		return false;

	struct frontier_entry *entry = container_of(first, struct frontier_entry, link);

	if (entry->directory == parent)
		return false;
	frontier_remove(frontier, entry);
	return true;
}

/* Returns the place behind which the next child goes. */
static struct list *add_child(struct frontier *frontier, struct node *parent, const char *name,
			      struct list *place)
{
	struct frontier_entry *entry = NULL;
	struct node *child;

	if (resolve_child(parent, name, &child) < 0)
		return place;
	if (node_type(child) == S_IFDIR && !frontier_find(frontier, child) &&
	    make_room(frontier, place, parent))
		entry = calloc(1, sizeof(*entry));
	if (!entry) {
		node_put(child);
		return place;
	}
	entry->directory = child;
	table_insert(&frontier->by_id, &entry->by_id, node_id(child));
	list_prepend(place, &entry->link);
	return &entry->link;
}

struct batch {
	char last[NAME_MAX + 1];
	char directories[BATCH_DIRECTORIES][NAME_MAX + 1];
	size_t scanned, count;
};

static int add_to_batch(void *context, uint64_t parent, const char *name,
			const struct meta_entry *entry)
{
	struct batch *batch = context;
	size_t size = strlen(name) + 1;

	if (size > sizeof(batch->last))
		return 0;
	memcpy(batch->last, name, size);
	if (entry->id && S_ISDIR(entry->type))
		memcpy(batch->directories[batch->count++], name, size);
	return ++batch->scanned == BATCH_ENTRIES || batch->count == BATCH_DIRECTORIES;
}

void frontier_add_children(struct frontier *frontier, struct node *directory, const char *after,
			   struct list *place)
{
	char start[NAME_MAX + 1];
	size_t children = 0;

	assert_locked(tree_lock(node_tree(directory)));
	(void)snprintf(start, sizeof(start), "%s", after);
	for (int i = 0; i < MAX_BATCHES && children < MAX_CHILDREN; i++) {
		struct batch batch = { 0 };
		bool more = entry_scan_after(directory, start, add_to_batch, &batch) == 1;

		for (size_t j = 0; j < batch.count; j++)
			place = add_child(frontier, directory, batch.directories[j], place);
		if (!more)
			return;
		children += batch.count;
		memcpy(start, batch.last, sizeof(start));
		unlocked(node_tree(directory), sched_yield());
	}
}
