/*
 * The records of cached copies: the words of enum copy_word, a checksum for each chunk, the words
 * of enum tail_word, and each chunk's sparse_bytes. Zeros after the checksums may be left out.
 */
#include "private.h"

#include <stdlib.h>

enum copy_word {
	COPY_SERIAL,
	COPY_VERIFIED,
	COPY_BYTES,
	COPY_SIZE,
	COPY_INODE,
	COPY_MTIME,
	COPY_MTIME_NS,
	COPY_CTIME,
	COPY_CTIME_NS,
	COPY_CHUNKS,
	COPY_WORDS,
};

enum tail_word {
	TAIL_PARTITION,
	TAIL_EXTENTS,
	TAIL_HAS_HOLES,
	TAIL_COMPLETE_SPARSE,
	TAIL_WORDS,
};

static uint64_t tail_at(const char *row, size_t length, size_t index)
{
	index += COPY_WORDS + word_at(row, COPY_CHUNKS);
	return index < length / sizeof(uint64_t) ? word_at(row, index) : 0;
}

static int decode_head(const char *row, size_t length, struct meta_copy *copy)
{
	size_t words = length / sizeof(uint64_t);

	if (words < COPY_WORDS || word_at(row, COPY_CHUNKS) > words - COPY_WORDS)
		return -EUCLEAN;
	*copy = (struct meta_copy){
		.serial = word_at(row, COPY_SERIAL),
		.verified = word_at(row, COPY_VERIFIED),
		.bytes = word_at(row, COPY_BYTES),
		.version.size = word_at(row, COPY_SIZE),
		.version.inode = word_at(row, COPY_INODE),
		.version.mtime = timespec_at(row, COPY_MTIME),
		.version.ctime = timespec_at(row, COPY_CTIME),
		.partition = tail_at(row, length, TAIL_PARTITION),
		.extent_count = tail_at(row, length, TAIL_EXTENTS),
		.has_holes = tail_at(row, length, TAIL_HAS_HOLES),
		.complete_sparse = tail_at(row, length, TAIL_COMPLETE_SPARSE),
	};
	return 0;
}

static ssize_t decode_chunks(const char *row, size_t length, struct meta_chunk **chunks)
{
	size_t count = word_at(row, COPY_CHUNKS);

	*chunks = calloc(count + 1, sizeof(**chunks));
	if (!*chunks)
		return -ENOMEM;
	for (size_t i = 0; i < count; i++)
		(*chunks)[i] = (struct meta_chunk){ word_at(row, COPY_WORDS + i),
						    tail_at(row, length, TAIL_WORDS + i) };
	return (ssize_t)count;
}

ssize_t meta_copy_get(struct meta *meta, uint64_t id, struct meta_copy *copy,
		      struct meta_chunk **chunks)
{
	struct key key;
	char *row;

	key_init(&key, RECORD_COPY, id);

	ssize_t length = database_get(meta, &key, &row);

	if (length < 0)
		return length;

	ssize_t result = decode_head(row, length, copy) < 0 ? -EIO : 0;

	if (!result && chunks)
		result = decode_chunks(row, length, chunks);
	free(row);
	return result;
}

void meta_copy_put(struct meta_batch *batch, uint64_t id, const struct meta_copy *copy,
		   const struct meta_chunk *chunks, size_t count)
{
	size_t words = COPY_WORDS + TAIL_WORDS + 2 * count;
	uint64_t *row = calloc(words, sizeof(*row));
	struct key key;

	if (!row) {
		batch->error = -ENOMEM;
		return;
	}

	uint64_t *tail = row + COPY_WORDS + count;

	row[COPY_SERIAL] = copy->serial;
	row[COPY_VERIFIED] = copy->verified;
	row[COPY_BYTES] = copy->bytes;
	row[COPY_SIZE] = copy->version.size;
	row[COPY_INODE] = copy->version.inode;
	row[COPY_MTIME] = copy->version.mtime.tv_sec;
	row[COPY_MTIME_NS] = copy->version.mtime.tv_nsec;
	row[COPY_CTIME] = copy->version.ctime.tv_sec;
	row[COPY_CTIME_NS] = copy->version.ctime.tv_nsec;
	row[COPY_CHUNKS] = count;
	tail[TAIL_PARTITION] = copy->partition;
	tail[TAIL_EXTENTS] = copy->extent_count;
	tail[TAIL_HAS_HOLES] = copy->has_holes;
	tail[TAIL_COMPLETE_SPARSE] = copy->complete_sparse;
	for (size_t i = 0; i < count; i++) {
		row[COPY_WORDS + i] = chunks[i].checksum;
		tail[TAIL_WORDS + i] = chunks[i].sparse_bytes;
	}
	while (words > COPY_WORDS + count && !row[words - 1])
		words--;
	key_init(&key, RECORD_COPY, id);
	batch_put_row(batch, &key, row, words);
	free(row);
}

void meta_copy_delete_in(struct meta_batch *batch, uint64_t id)
{
	struct key key;

	key_init(&key, RECORD_COPY, id);
	batch_delete(batch, &key);
}

int meta_copy_delete(struct meta *meta, uint64_t id)
{
	struct key key;

	key_init(&key, RECORD_COPY, id);
	return database_delete(meta, &key);
}

struct copy_scan {
	meta_copy_visitor *visit;
	void *context;
};

static int visit_copy(void *context, const char *key, size_t key_length, const char *row,
		      size_t length)
{
	const struct copy_scan *scan = context;
	struct meta_copy copy;
	int error = decode_head(row, length, &copy);

	return error ? error : scan->visit(scan->context, key_number(key), &copy);
}

int meta_copy_scan(struct meta *meta, uint64_t from, meta_copy_visitor *visit, void *context)
{
	struct copy_scan scan = { visit, context };
	const struct key prefix = { .length = 1, .bytes = { RECORD_COPY } };
	struct key start;

	key_init(&start, RECORD_COPY, from);
	return database_scan_from(meta, &prefix, &start, visit_copy, &scan);
}

enum totals_word {
	TOTALS_FILES,
	TOTALS_BYTES,
	TOTALS_WORDS,
};

int meta_totals_get(struct meta *meta, struct meta_totals *totals)
{
	struct key key;
	char *row;

	key_init(&key, RECORD_TOTALS, 0);

	ssize_t length = meta->crashed ? -ENOENT : database_get_row(meta, &key, TOTALS_WORDS, &row);

	if (length < 0)
		return (int)length;
	*totals = (struct meta_totals){ word_at(row, TOTALS_FILES), word_at(row, TOTALS_BYTES) };
	free(row);
	return 0;
}

void meta_totals_put(struct meta *meta, const struct meta_totals *totals)
{
	uint64_t row[] = { [TOTALS_FILES] = totals->files, [TOTALS_BYTES] = totals->bytes };
	struct key key;

	key_init(&key, RECORD_TOTALS, 0);
	database_put_row(meta, &key, row, TOTALS_WORDS);
}
