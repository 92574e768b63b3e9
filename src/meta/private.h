/* What the files of meta share, and the format of the records. meta.h has the overview. */
#pragma once

#include <endian.h>
#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>

#include <larder/base/lock.h>
#include <larder/base/util.h>
#include <larder/meta/copies.h>

/*
 * The format. A key is one of these bytes, then a big-endian number, then for an entry its name. A
 * value is a row of little-endian 64-bit words, except where it is plain bytes. A later format may
 * add words at the end of a row. Format 2 adds RECORD_PART and words to RECORD_COPY, so the records
 * of format 1 are valid in it.
 */
#define META_FORMAT 2

enum record_kind {
	RECORD_STATE = 'S',	  /* 0: meta.c */
	RECORD_NODE = 'N',	  /* id: names.c */
	RECORD_LINK_TEXT = 'L',	  /* id: bytes */
	RECORD_XATTRS = 'X',	  /* id: bytes, packed as backing.h says */
	RECORD_INODE = 'I',	  /* inode on the backing mount: id */
	RECORD_ENTRY = 'D',	  /* parent's id, name: names.c */
	RECORD_COPY = 'C',	  /* id: copies.c */
	RECORD_PART = 'Z',	  /* id, big-endian number: extents.c */
	RECORD_TOTALS = 'U',	  /* 0: copies.c */
	RECORD_PIN = 'K',	  /* id: pins.c */
	RECORD_BACKPOINTER = 'P', /* id: bytes, as meta.h says */
	RECORD_RECENCY = 'R',	  /* id: ledger.c */
	RECORD_ORDER = 'O',	  /* partition's tag, big-endian stamp: ledger.c */
	RECORD_SERIES = 'T',	  /* 0, and block numbers: series.c */
	RECORD_STREAM = 'E',	  /* block number: bytes */
	RECORD_STARTUP_SET = 'B', /* slot: startup_sets.c */
};

#define KEY_HEAD     (1 + sizeof(uint64_t))
#define KEY_NAME_MAX 4096 /* FUSE allows longer names than NAME_MAX */

struct key {
	size_t length;
	char bytes[KEY_HEAD + KEY_NAME_MAX];
};

static inline void key_init(struct key *key, enum record_kind kind, uint64_t number)
{
	number = htobe64(number);
	key->bytes[0] = (char)kind;
	memcpy(key->bytes + 1, &number, sizeof(number));
	key->length = KEY_HEAD;
}

static inline uint64_t key_number(const char *key)
{
	uint64_t number;

	memcpy(&number, key + 1, sizeof(number));
	return be64toh(number);
}

static inline uint64_t word_at(const char *row, size_t index)
{
	uint64_t word;

	memcpy(&word, row + index * sizeof(word), sizeof(word));
	return le64toh(word);
}

static inline struct timespec timespec_at(const char *row, size_t index)
{
	return (struct timespec){ .tv_sec = (time_t)word_at(row, index),
				  .tv_nsec = (long)word_at(row, index + 1) };
}

struct database;

struct meta {
	struct database *database; /* NULL if nothing is remembered */
	char *path;
	bool read_only, crashed;
	uint64_t first_id_of_mount, first_id_since_crash;
	int64_t clock_offset; /* from CLOCK_BOOTTIME to meta_now() */

	atomic_int_least64_t last_now;
	atomic_int_least64_t trusted_since;
	atomic_bool lost_writes, damaged;

	struct lock lock;	      /* guards the rest, which goes into the state record */
	uint64_t next_id, id_ceiling; /* after a crash, ids resume at the saved ceiling */
	bool ceiling_saved;
	uint64_t stream_start, stream_blocks; /* the blocks of the engine's committed state */
};

/* meta.c */
int meta_save_state(struct meta *meta, bool closed); /* with the lock held */
/* Logs the first failure, and moves meta_trusted_since() to now. Needs no lock. */
void meta_note_failure(struct meta *meta, int error, const char *reason, bool writing);

/* database.c */
/* The format_version of the tables that we write: the newest that RocksDB 7.8 can read. */
#define DATABASE_TABLE_FORMAT 5

/* Reads all records, and changes nothing. Returns NULL, or RocksDB's complaint, to be freed. */
char *database_try_reading(const char *path);
int database_open(struct meta *meta, struct problem *problem);
int database_flush(struct meta *meta);
void database_close(struct meta *meta);

/* Reads a record, and returns its length. The caller frees `*value`. */
ssize_t database_get(struct meta *meta, const struct key *key, char **value);
/* As database_get(), for a row that must have at least `words` words. */
ssize_t database_get_row(struct meta *meta, const struct key *key, size_t words, char **row);
int database_put(struct meta *meta, const struct key *key, const void *value, size_t length);
/* Writes a row. It converts the caller's `row` to little-endian, and does not convert it back. */
int database_put_row(struct meta *meta, const struct key *key, uint64_t *row, size_t words);
int database_delete(struct meta *meta, const struct key *key);
/* Puts one value under all the keys, or with NULL deletes them: all or none. */
int database_set_all(struct meta *meta, const struct key *keys, size_t count, const void *value,
		     size_t length);

/* Steps of a batch. The row is converted as by database_put_row(). */
void batch_put_row(struct meta_batch *batch, const struct key *key, uint64_t *row, size_t words);
void batch_delete(struct meta_batch *batch, const struct key *key);

typedef int database_visitor(void *context, const char *key, size_t key_length, const char *value,
			     size_t length);
/* Visits every record whose key begins with `prefix`. */
int database_scan(struct meta *meta, const struct key *prefix, database_visitor *visit,
		  void *context);
/* As database_scan(), but starts at the key `start`. */
int database_scan_from(struct meta *meta, const struct key *prefix, const struct key *start,
		       database_visitor *visit, void *context);
/*
 * Visits the records of `start`'s kind from `start` on, without a gap. Ends early and in silence at
 * an error, or where many records have been deleted.
 */
void database_read_ahead(struct meta *meta, const struct key *start, database_visitor *visit,
			 void *context);
