/*
 * The parts of copies: the records of extents and of holes. A key is the file's id, and then a
 * big-endian word, which is the extent's number or META_HOLES. Each row begins with the serial of
 * the copy. An extent's goes on with `verified` and two words for each chunk. That of the holes has
 * one word for each run: its first chunk in the lower half, and its end in the upper.
 */
#include "private.h"

#include <stdlib.h>

#define PART_KEY_LENGTH (KEY_HEAD + sizeof(uint64_t))
#define EXTENT_WORDS	(2 + 2 * META_EXTENT_CHUNKS)

static void part_key_init(struct key *key, uint64_t id, uint64_t number)
{
	key_init(key, RECORD_PART, id);
	number = htobe64(number);
	memcpy(key->bytes + KEY_HEAD, &number, sizeof(number));
	key->length = PART_KEY_LENGTH;
}

static uint64_t part_number(const char *key)
{
	return key_number(key + sizeof(uint64_t));
}

static bool is_part(const char *key, size_t key_length, size_t length)
{
	if (key_length != PART_KEY_LENGTH || part_number(key) > META_HOLES)
		return false;
	return length >= (part_number(key) == META_HOLES ? 1 : EXTENT_WORDS) * sizeof(uint64_t);
}

static void decode_extent(const char *row, uint64_t number, struct meta_extent *extent)
{
	extent->serial = word_at(row, 0);
	extent->verified = word_at(row, 1);
	extent->number = number;
	for (size_t i = 0; i < META_EXTENT_CHUNKS; i++)
		extent->chunks[i] =
			(struct meta_chunk){ word_at(row, 2 + 2 * i), word_at(row, 3 + 2 * i) };
}

int meta_extent_get(struct meta *meta, uint64_t id, uint64_t number, struct meta_extent *extent)
{
	struct key key;
	char *row;

	part_key_init(&key, id, number);

	ssize_t length = database_get_row(meta, &key, EXTENT_WORDS, &row);

	if (length < 0)
		return (int)length;
	decode_extent(row, number, extent);
	free(row);
	return 0;
}

void meta_extent_put(struct meta_batch *batch, uint64_t id, const struct meta_extent *extent)
{
	uint64_t row[EXTENT_WORDS] = { extent->serial, extent->verified };
	struct key key;

	for (size_t i = 0; i < META_EXTENT_CHUNKS; i++) {
		row[2 + 2 * i] = extent->chunks[i].checksum;
		row[3 + 2 * i] = extent->chunks[i].sparse_bytes;
	}
	part_key_init(&key, id, extent->number);
	batch_put_row(batch, &key, row, EXTENT_WORDS);
}

void meta_extent_delete(struct meta_batch *batch, uint64_t id, uint64_t number)
{
	struct key key;

	part_key_init(&key, id, number);
	batch_delete(batch, &key);
}

struct extent_scan {
	meta_extent_visitor *visit;
	void *context;
	int result; /* the visitor's, which says nothing about the database */
};

static int visit_extent(void *context, const char *key, size_t key_length, const char *row,
			size_t length)
{
	struct extent_scan *scan = context;
	struct meta_extent extent;

	if (!is_part(key, key_length, length))
		return -EUCLEAN;
	if (part_number(key) == META_HOLES)
		return 0;
	decode_extent(row, part_number(key), &extent);
	scan->result = scan->visit(scan->context, &extent);
	return scan->result != 0;
}

int meta_extent_scan(struct meta *meta, uint64_t id, meta_extent_visitor *visit, void *context)
{
	struct extent_scan scan = { .visit = visit, .context = context };
	struct key prefix;

	key_init(&prefix, RECORD_PART, id);

	int error = database_scan(meta, &prefix, visit_extent, &scan);

	return error < 0 ? error : scan.result;
}

static ssize_t decode_holes(const char *row, size_t length, struct meta_hole **holes)
{
	size_t count = length / sizeof(uint64_t) - 1;

	*holes = calloc(count + 1, sizeof(**holes));
	if (!*holes)
		return -ENOMEM;
	for (size_t i = 0; i < count; i++)
		(*holes)[i] = (struct meta_hole){ word_at(row, 1 + i), word_at(row, 1 + i) >> 32 };
	return (ssize_t)count;
}

ssize_t meta_holes_get(struct meta *meta, uint64_t id, uint64_t serial, struct meta_hole **holes)
{
	struct key key;
	char *row;

	part_key_init(&key, id, META_HOLES);

	ssize_t result = database_get_row(meta, &key, 1, &row);

	if (result < 0)
		return result;
	result = word_at(row, 0) == serial ? decode_holes(row, result, holes) : -ENOENT;
	free(row);
	return result;
}

void meta_holes_put(struct meta_batch *batch, uint64_t id, uint64_t serial,
		    const struct meta_hole *holes, size_t count)
{
	uint64_t *row = calloc(1 + count, sizeof(*row));
	struct key key;

	if (!row) {
		batch->error = -ENOMEM;
		return;
	}
	row[0] = serial;
	for (size_t i = 0; i < count; i++)
		row[1 + i] = (uint64_t)holes[i].end << 32 | holes[i].first;
	part_key_init(&key, id, META_HOLES);
	batch_put_row(batch, &key, row, 1 + count);
	free(row);
}

static int take_id(void *id, const char *key, size_t key_length, const char *row, size_t length)
{
	*(uint64_t *)id = key_number(key);
	return key_number(key) < UINT64_MAX - 1 ? 1 : -EUCLEAN;
}

int meta_parts_next_file(struct meta *meta, uint64_t from, uint64_t *id)
{
	const struct key prefix = { .length = 1, .bytes = { RECORD_PART } };
	struct key start;

	key_init(&start, RECORD_PART, from);

	int found = database_scan_from(meta, &prefix, &start, take_id, id);

	return found ? MIN(found, 0) : -ENOENT;
}

struct pruning {
	struct meta *meta;
	uint64_t kept_serial;
};

static int prune_part(void *context, const char *key, size_t key_length, const char *row,
		      size_t length)
{
	const struct pruning *pruning = context;
	struct key own;

	if (!is_part(key, key_length, length))
		return -EUCLEAN;
	part_key_init(&own, key_number(key), part_number(key));
	return word_at(row, 0) == pruning->kept_serial ? 0 : database_delete(pruning->meta, &own);
}

void meta_parts_prune(struct meta *meta, uint64_t id, uint64_t kept_serial)
{
	struct key prefix;

	key_init(&prefix, RECORD_PART, id);
	(void)database_scan(meta, &prefix, prune_part, &(struct pruning){ meta, kept_serial });
}
