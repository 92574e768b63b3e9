/*
 * The accesses. Record 0 is a row that says which blocks there are. In a block, an access is five
 * numbers in groups of seven bits, lowest first: the microseconds since the access before it (since
 * the epoch for the first), the id, twice the size plus one for a hit, the reader and its group.
 * Above their 32 bits, the reader has 1 for a prefetched file plus 2 for a divided one, and the
 * group has the partition.
 */
#include "private.h"

#include <stdlib.h>

#define MICROSECOND	  1000
#define LONGEST_NUMBER	  10
#define NUMBERS		  5
#define BLOCK_OVERHEAD	  32 /* its key, and what RocksDB adds */
#define MAX_TRIMS_AT_ONCE 4096

enum series_word {
	SERIES_FIRST,
	SERIES_END,
	SERIES_BYTES,
	SERIES_WORDS
};

struct meta_series meta_series_get(struct meta *meta)
{
	struct meta_series series = { .first = 1, .end = 1 };
	struct key key;
	char *row;

	key_init(&key, RECORD_SERIES, 0);
	if (database_get_row(meta, &key, SERIES_WORDS, &row) < 0)
		return series;
	series = (struct meta_series){ word_at(row, SERIES_FIRST), word_at(row, SERIES_END),
				       word_at(row, SERIES_BYTES) };
	free(row);
	return series;
}

static unsigned char *put_number(unsigned char *end, uint64_t number)
{
	for (; number >= 0x80; number >>= 7)
		*end++ = number | 0x80;
	*end++ = number;
	return end;
}

/* Returns false if the block ends first. */
static bool get_number(const unsigned char **next, const unsigned char *end, uint64_t *number)
{
	*number = 0;
	for (unsigned shift = 0; *next < end && shift < 64; shift += 7) {
		*number |= (uint64_t)(**next & 0x7f) << shift;
		if (*(*next)++ < 0x80)
			return true;
	}
	return false;
}

/* Times in a block never go back, whatever the clock does. */
static size_t encode(unsigned char *block, const struct meta_access *accesses, size_t count)
{
	unsigned char *end = block;
	int64_t last = 0;

	for (const struct meta_access *access = accesses; access < accesses + count; access++) {
		int64_t time = MAX(access->time / MICROSECOND, last);

		end = put_number(end, time - last);
		end = put_number(end, access->id);
		end = put_number(end, 2 * access->size + access->hit);
		end = put_number(end, (uint64_t)access->divided << 33 |
					      (uint64_t)access->prefetched << 32 | access->reader);
		end = put_number(end, (uint64_t)access->partition << 32 | access->group);
		last = time;
	}
	return end - block;
}

static ssize_t decode(const unsigned char *next, const unsigned char *end,
		      struct meta_access accesses[META_SERIES_BLOCK])
{
	uint64_t time = 0;
	ssize_t count = 0;

	for (; next < end && count < META_SERIES_BLOCK; count++) {
		uint64_t numbers[NUMBERS];

		for (size_t i = 0; i < NUMBERS; i++)
			if (!get_number(&next, end, &numbers[i]))
				return -EUCLEAN;
		time += numbers[0];
		accesses[count] = (struct meta_access){ .time = (int64_t)(time * MICROSECOND),
							.id = numbers[1],
							.size = numbers[2] / 2,
							.hit = numbers[2] % 2,
							.reader = numbers[3],
							.prefetched = numbers[3] >> 32 & 1,
							.divided = numbers[3] >> 33 & 1,
							.group = numbers[4],
							.partition = numbers[4] >> 32 };
	}
	return count;
}

ssize_t meta_series_read(struct meta *meta, uint64_t block,
			 struct meta_access accesses[META_SERIES_BLOCK])
{
	struct key key;
	char *bytes;

	key_init(&key, RECORD_SERIES, block);

	ssize_t result = block ? database_get(meta, &key, &bytes) : -ENOENT;

	if (result < 0)
		return result;
	result = decode((unsigned char *)bytes, (unsigned char *)bytes + result, accesses);
	free(bytes);
	return result;
}

static void drop_first(struct meta *meta, struct meta_series *series)
{
	struct key key;
	char *bytes;

	key_init(&key, RECORD_SERIES, series->first++);

	ssize_t length = database_get(meta, &key, &bytes);

	if (length >= 0) {
		free(bytes);
		series->bytes -= MIN(series->bytes, (uint64_t)length + BLOCK_OVERHEAD);
	}
	if (series->first == series->end)
		series->bytes = 0;
	database_delete(meta, &key);
}

static void add_block(struct meta *meta, struct meta_series *series,
		      const struct meta_access *accesses, size_t count)
{
	unsigned char block[META_SERIES_BLOCK * NUMBERS * LONGEST_NUMBER];
	size_t length = encode(block, accesses, MIN(count, META_SERIES_BLOCK));
	struct key key;

	key_init(&key, RECORD_SERIES, series->end);
	if (database_put(meta, &key, block, length) < 0)
		return;
	series->end++;
	series->bytes += length + BLOCK_OVERHEAD;
}

void meta_series_append(struct meta *meta, const struct meta_access *accesses, size_t count,
			uint64_t limit)
{
	struct meta_series series = meta_series_get(meta);
	struct key key;

	if (!(count && limit) && series.bytes <= limit)
		return;
	if (count && limit)
		add_block(meta, &series, accesses, count);
	for (int i = 0; i < MAX_TRIMS_AT_ONCE && series.bytes > limit && series.first < series.end;
	     i++)
		drop_first(meta, &series);

	uint64_t row[SERIES_WORDS] = { series.first, series.end, series.bytes };

	key_init(&key, RECORD_SERIES, 0);
	database_put_row(meta, &key, row, SERIES_WORDS);
}
