#include <larder/base/table.h>

#include <errno.h>
#include <stdlib.h>

#define INITIAL_BITS 4

static size_t bucket_count(const struct table *table)
{
	return (size_t)1 << table->bits;
}

/* Fibonacci hashing spreads keys that count upward, as ids do. */
static struct table_link **bucket_of(const struct table *table, uint64_t key)
{
	return &table->buckets[(key * 0x9e3779b97f4a7c15ULL) >> (64 - table->bits)];
}

static int allocate(struct table *table, unsigned bits)
{
	*table = (struct table){ .bits = bits };
	table->buckets = calloc(bucket_count(table), sizeof(struct table_link *));
	return table->buckets ? 0 : -ENOMEM;
}

int table_init(struct table *table)
{
	return allocate(table, INITIAL_BITS);
}

void table_finish(struct table *table)
{
	free(table->buckets);
	*table = (struct table){ 0 };
}

static void add_link(struct table_link *link, void *context)
{
	struct table *table = context;
	struct table_link **bucket = bucket_of(table, link->key);

	link->next = *bucket;
	*bucket = link;
	table->count++;
}

static void grow(struct table *table)
{
	struct table larger;

	if (allocate(&larger, table->bits + 1) < 0)
		return;
	table_visit(table, add_link, &larger);
	free(table->buckets);
	*table = larger;
}

void table_insert(struct table *table, struct table_link *link, uint64_t key)
{
	if (table->count >= bucket_count(table))
		grow(table);
	link->key = key;
	add_link(link, table);
}

void table_remove(struct table *table, struct table_link *link)
{
	struct table_link **slot = bucket_of(table, link->key);

	while (*slot != link)
		slot = &(*slot)->next;
	*slot = link->next;
	table->count--;
}

static struct table_link *first_with_key(struct table_link *link, uint64_t key)
{
	while (link && link->key != key)
		link = link->next;
	return link;
}

struct table_link *table_find(const struct table *table, uint64_t key)
{
	return first_with_key(*bucket_of(table, key), key);
}

struct table_link *table_find_next(const struct table_link *link)
{
	return first_with_key(link->next, link->key);
}

void table_visit(struct table *table, void (*visit)(struct table_link *link, void *context),
		 void *context)
{
	for (size_t i = 0; table->buckets && i < bucket_count(table); i++) {
		struct table_link *next;

		for (struct table_link *link = table->buckets[i]; link; link = next) {
			next = link->next;
			visit(link, context);
		}
	}
}
