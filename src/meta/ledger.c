/* The engine's ledger. Each row is written twice: under its id, and in its partition's order. */
#include "private.h"

#include <stdlib.h>

enum row_word {
	ROW_ID,
	ROW_SIZE,
	ROW_STAMP,
	ROW_SEEN,
	ROW_REQUESTS,
	ROW_PARTITION,
	ROW_WORDS,
};

static struct ledger_row decode(const char *words)
{
	return (struct ledger_row){ .id = word_at(words, ROW_ID),
				    .size = word_at(words, ROW_SIZE),
				    .stamp = word_at(words, ROW_STAMP),
				    .seen = word_at(words, ROW_SEEN),
				    .requests = word_at(words, ROW_REQUESTS),
				    .partition = word_at(words, ROW_PARTITION) };
}

static void order_key_init(struct key *key, uint32_t partition, uint64_t stamp)
{
	key_init(key, RECORD_ORDER, partition);
	stamp = htobe64(stamp);
	memcpy(key->bytes + KEY_HEAD, &stamp, sizeof(stamp));
	key->length += sizeof(stamp);
}

static int find(void *meta, uint64_t id, struct ledger_row *row)
{
	struct key key;
	char *words;

	key_init(&key, RECORD_RECENCY, id);

	ssize_t length = database_get_row(meta, &key, ROW_WORDS, &words);

	if (length < 0)
		return (int)length;
	*row = decode(words);
	free(words);
	return 0;
}

static int write_both(struct meta *meta, const struct ledger_row *row, const uint64_t *words)
{
	struct key keys[2];

	key_init(&keys[0], RECORD_RECENCY, row->id);
	order_key_init(&keys[1], row->partition, row->stamp);
	return database_set_all(meta, keys, ARRAY_SIZE(keys), words, ROW_WORDS * sizeof(*words));
}

static int add(void *meta, const struct ledger_row *row)
{
	const uint64_t words[ROW_WORDS] = {
		[ROW_ID] = htole64(row->id),
		[ROW_SIZE] = htole64(row->size),
		[ROW_STAMP] = htole64(row->stamp),
		[ROW_SEEN] = htole64(row->seen),
		[ROW_REQUESTS] = htole64(row->requests),
		[ROW_PARTITION] = htole64(row->partition),
	};

	return write_both(meta, row, words);
}

static void remove_row(void *meta, const struct ledger_row *row)
{
	write_both(meta, row, NULL);
}

struct row_scan {
	ledger_visitor *visit;
	void *context;
};

static int visit_row(void *context, const char *key, size_t key_length, const char *words,
		     size_t length)
{
	const struct row_scan *scan = context;

	if (length < ROW_WORDS * sizeof(uint64_t))
		return -EUCLEAN;

	struct ledger_row row = decode(words);

	return scan->visit(scan->context, &row);
}

static int scan(void *meta, uint32_t partition, uint64_t from, ledger_visitor *visit, void *context)
{
	struct key prefix;
	struct key start;

	key_init(&prefix, RECORD_ORDER, partition);
	order_key_init(&start, partition, from);
	return database_scan_from(meta, &prefix, &start, visit_row,
				  &(struct row_scan){ visit, context });
}

struct ledger meta_ledger(struct meta *meta)
{
	return (struct ledger){ meta, find, add, remove_row, scan };
}
