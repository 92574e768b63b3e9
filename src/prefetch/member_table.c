/* Finding the members of a burst or of a start-up set, in a table with linear probing. */
#include "bursts.h"

#include <string.h>
#include <xxhash.h>

#include <larder/base/sample.h>

/* XXH3 all but adds its seed to a short name, so ids that are close must be scattered first. */
uint64_t member_key(uint64_t directory, const char *name)
{
	uint64_t hash = XXH3_64bits_withSeed(name, strlen(name), sample_hash(directory));

	return hash ? hash : 1;
}

const char *member_name(const struct member_table *table, size_t position)
{
	assert(position < table->set.count);
	return table->set.names + table->set.members[position].name;
}

bool member_was_opened(const struct member_table *table, size_t position)
{
	assert(position < table->set.count);
	return table->set.members[position].flags & META_MEMBER_OPENED;
}

void member_table_clear(struct member_table *table)
{
	memset(table->buckets, 0, sizeof(table->buckets));
	table->set.count = table->set.names_size = 0;
}

/* The bucket that has the key, or else the free one where it belongs. Half are always free. */
static size_t bucket_of(const struct member_table *table, uint64_t key)
{
	size_t bucket = key % ARRAY_SIZE(table->buckets);

	while (table->buckets[bucket] && table->keys[table->buckets[bucket] - 1] != key)
		bucket = (bucket + 1) % ARRAY_SIZE(table->buckets);
	return bucket;
}

int member_table_find(const struct member_table *table, uint64_t key)
{
	return table->buckets[bucket_of(table, key)] - 1;
}

static void index_member(struct member_table *table, size_t position, uint64_t key)
{
	table->keys[position] = key;
	table->buckets[bucket_of(table, key)] = position + 1;
}

int member_table_add(struct member_table *table, uint64_t key, uint64_t directory, const char *name)
{
	int position = (int)table->set.count;

	if (!meta_set_add(&table->set, directory, name, 0))
		return -1;
	index_member(table, position, key);
	return position;
}

int member_table_load(struct member_table *table, struct meta *meta, int slot)
{
	member_table_clear(table);

	int error = meta_set_get(meta, slot, &table->set);

	if (error)
		member_table_clear(table);
	for (size_t i = 0; i < table->set.count; i++)
		index_member(table, i,
			     member_key(table->set.members[i].directory, member_name(table, i)));
	return error;
}
