/*
 * An intrusive hash table over 64-bit keys. Several entries may share a key, so a key can be the
 * hash of something longer. The table owns only its buckets, and has no lock.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>

struct table_link {
	struct table_link *next;
	uint64_t key;
};

struct table {
	struct table_link **buckets;
	unsigned bits;
	size_t count;
};

int table_init(struct table *table);
void table_finish(struct table *table);

/* Cannot fail: a table that has no memory to grow gets slower instead. */
void table_insert(struct table *table, struct table_link *link, uint64_t key);
void table_remove(struct table *table, struct table_link *link);

/* Returns the first entry with this key, or NULL. */
struct table_link *table_find(const struct table *table, uint64_t key);
/* Returns the next entry with the key of `link`, or NULL. */
struct table_link *table_find_next(const struct table_link *link);

/* Calls `visit` on every entry. `visit` may remove or free that entry, and change nothing else. */
void table_visit(struct table *table, void (*visit)(struct table_link *link, void *context),
		 void *context);
