/* RocksDB, reduced to get, put, delete and scan. */
#include "private.h"

#include <fcntl.h>
#include <limits.h>
#include <rocksdb/c.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

#include <larder/base/seam.h>
#include <larder/base/syscall.h>

#include "window.h"

/*
 * Debian builds RocksDB with assertions, and 7.8 aborts if it adds to a file after a failed write.
 * So it is made to log nothing, is opened only with room to spare, and is not flushed by force once
 * a write has failed.
 */
#define LOG_LEVEL_HEADER 5
#define ROOM_TO_OPEN	 (256 * KIB)

#define CHECKSUM_XXH3 4

/* The deleted and outdated records in a row at which a read-ahead ends. */
#define MAX_SKIPPED 64

struct database {
	rocksdb_t *db;
	rocksdb_readoptions_t *reading;
	rocksdb_writeoptions_t *writing, *syncing;
	struct windows windows;
};

static int open_file_limit(void)
{
	struct rlimit limit;

	if (getrlimit(RLIMIT_NOFILE, &limit) < 0)
		return 24;
	return (int)MIN(MAX(limit.rlim_cur / 16, 24), 512);
}

/* A newer RocksDB has other defaults, with which an older one could not read the cache. */
static void set_table_options(rocksdb_options_t *options)
{
	rocksdb_block_based_table_options_t *table = rocksdb_block_based_options_create();
	rocksdb_cache_t *cache = rocksdb_cache_create_lru(4 * MIB);

	rocksdb_block_based_options_set_format_version(table, DATABASE_TABLE_FORMAT);
	rocksdb_block_based_options_set_checksum(table, CHECKSUM_XXH3);
	rocksdb_block_based_options_set_block_cache(table, cache);
	rocksdb_block_based_options_set_filter_policy(table, rocksdb_filterpolicy_create_bloom(10));
	rocksdb_options_set_block_based_table_factory(options, table);
	rocksdb_cache_destroy(cache);
	rocksdb_block_based_options_destroy(table);
}

/* The sizes keep the database's fixed cost, logs included, under 32 MiB. */
static rocksdb_options_t *create_options(struct problem *problem)
{
	rocksdb_options_t *defaults = rocksdb_options_create();
	rocksdb_options_t *options = rocksdb_options_create();
	char *reason = NULL;

	/* The C API has no setters for these. With fallocate, an empty log takes 70 MB. */
	rocksdb_get_options_from_string(defaults, "allow_fallocate=false;db_host_id=", options,
					&reason);
	rocksdb_options_destroy(defaults);
	if (reason) {
		problem_set(problem, -EINVAL, "RocksDB refuses an option: %s", reason);
		free(reason);
		rocksdb_options_destroy(options);
		return NULL;
	}
	rocksdb_options_set_create_if_missing(options, 1);
	rocksdb_options_set_write_buffer_size(options, 4 * MIB);
	rocksdb_options_set_max_write_buffer_number(options, 3);
	rocksdb_options_set_target_file_size_base(options, 8 * MIB);
	rocksdb_options_set_max_bytes_for_level_base(options, 16 * MIB);
	rocksdb_options_set_level_compaction_dynamic_level_bytes(options, 1);
	rocksdb_options_set_compression(options, rocksdb_lz4_compression);
	/* Filters are held in RAM. Without those of the last level, they take a tenth. */
	rocksdb_options_set_optimize_filters_for_hits(options, 1);
	rocksdb_options_set_max_manifest_file_size(options, MIB);
	rocksdb_options_set_info_log_level(options, LOG_LEVEL_HEADER);
	rocksdb_options_set_keep_log_file_num(options, 1);
	rocksdb_options_set_stats_dump_period_sec(options, 0);
	rocksdb_options_set_max_open_files(options, open_file_limit());
	set_table_options(options);
	return options;
}

/* The C API gives no error codes, only words. What the machine lacks is not damage. */
static int errno_in(const char *reason, int otherwise)
{
	static const int causes[] = { ENOSPC, EDQUOT, EMFILE, ENFILE, EROFS,
				      EIO,    ENOMEM, EACCES, EFBIG,  EAGAIN };

	if (strncmp(reason, "Corruption", strlen("Corruption")) == 0)
		return -EUCLEAN;
	for (size_t i = 0; i < ARRAY_SIZE(causes); i++)
		if (strstr(reason, strerror(causes[i])))
			return -causes[i];
	return otherwise;
}

static int check_room(const char *directory)
{
	char path[PATH_MAX + sizeof("/room")];

	if (mkdir(directory, 0700) < 0 && errno != EEXIST)
		return -errno;
	(void)snprintf(path, sizeof(path), "%s/room", directory);

	int fd = errno_result(open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600));

	if (fd < 0)
		return fd;
	unlink(path);

	int error = -posix_fallocate(fd, 0, ROOM_TO_OPEN);

	close(fd);
	return error == -EOPNOTSUPP || error == -EINVAL ? 0 : error;
}

static int open_db(struct meta *meta, rocksdb_t **db, struct problem *problem)
{
	int error = seam_fault(SEAM_CACHE);
	char *reason = NULL;

	if (!error && !meta->read_only)
		error = check_room(meta->path);
	if (error)
		return problem_set(problem, error, "cannot open the database %s: %s", meta->path,
				   strerror(-error));

	rocksdb_options_t *options = create_options(problem);

	if (!options)
		return -EINVAL;
	*db = meta->read_only ? rocksdb_open_for_read_only(options, meta->path, 0, &reason)
			      : rocksdb_open(options, meta->path, &reason);
	rocksdb_options_destroy(options);
	if (reason)
		error = problem_set(problem, errno_in(reason, -EUCLEAN),
				    "cannot open the database %s: %s", meta->path, reason);
	free(reason);
	return error;
}

static char *read_all(rocksdb_t *db)
{
	rocksdb_readoptions_t *options = rocksdb_readoptions_create();
	rocksdb_iterator_t *iterator = rocksdb_create_iterator(db, options);
	char *reason = NULL;

	rocksdb_iter_seek_to_first(iterator);
	while (rocksdb_iter_valid(iterator))
		rocksdb_iter_next(iterator);
	rocksdb_iter_get_error(iterator, &reason);
	rocksdb_iter_destroy(iterator);
	rocksdb_readoptions_destroy(options);
	return reason;
}

char *database_try_reading(const char *path)
{
	struct problem unused; /* database_open() will meet it again */
	rocksdb_options_t *options = create_options(&unused);
	char *reason = NULL;

	if (!options)
		return NULL;

	rocksdb_t *db = rocksdb_open_for_read_only(options, path, 0, &reason);

	rocksdb_options_destroy(options);
	if (reason)
		return reason;
	reason = read_all(db);
	rocksdb_close(db);
	return reason;
}

int database_open(struct meta *meta, struct problem *problem)
{
	struct database *database = calloc(1, sizeof(*database));

	if (!database)
		return problem_set(problem, -ENOMEM, "out of memory");

	int error = open_db(meta, &database->db, problem);

	if (error) {
		free(database);
		return error;
	}
	database->reading = rocksdb_readoptions_create();
	database->writing = rocksdb_writeoptions_create();
	database->syncing = rocksdb_writeoptions_create();
	rocksdb_writeoptions_set_sync(database->syncing, 1);
	meta->database = database;
	return 0;
}

void database_close(struct meta *meta)
{
	struct database *database = meta->database;

	if (!database)
		return;
	rocksdb_close(database->db);
	rocksdb_readoptions_destroy(database->reading);
	rocksdb_writeoptions_destroy(database->writing);
	rocksdb_writeoptions_destroy(database->syncing);
	free(database);
	meta->database = NULL;
}

static int begin_call(struct meta *meta, bool writing)
{
	int error = meta->database ? seam_fault(SEAM_CACHE) : -ENODEV;

	if (error)
		meta_note_failure(meta, error, strerror(-error), writing);
	return error ? -EIO : 0;
}

static int end_call(struct meta *meta, char *reason, bool writing)
{
	if (!reason)
		return 0;
	meta_note_failure(meta, errno_in(reason, -EIO), reason, writing);
	free(reason);
	return -EIO;
}

ssize_t database_get(struct meta *meta, const struct key *key, char **value)
{
	char *reason = NULL;
	size_t length = 0;

	if (!meta->database)
		return -ENOENT;
	if (begin_call(meta, false) < 0)
		return -EIO;

	ssize_t found = windows_get(meta, &meta->database->windows, key, value);

	if (found != -EAGAIN)
		return found;
	*value = rocksdb_get(meta->database->db, meta->database->reading, key->bytes, key->length,
			     &length, &reason);
	if (end_call(meta, reason, false) < 0)
		return -EIO;
	return *value ? (ssize_t)length : -ENOENT;
}

ssize_t database_get_row(struct meta *meta, const struct key *key, size_t words, char **row)
{
	ssize_t length = database_get(meta, key, row);

	if (length < 0 || (size_t)length >= words * sizeof(uint64_t))
		return length;
	free(*row);
	meta_note_failure(meta, -EUCLEAN, "a record is too short", false);
	return -EIO;
}

int database_put(struct meta *meta, const struct key *key, const void *value, size_t length)
{
	char *reason = NULL;

	if (begin_call(meta, true) < 0)
		return -EIO;
	rocksdb_put(meta->database->db, meta->database->writing, key->bytes, key->length, value,
		    length, &reason);
	windows_note_write(&meta->database->windows, key);
	return end_call(meta, reason, true);
}

int database_put_row(struct meta *meta, const struct key *key, uint64_t *row, size_t words)
{
	for (size_t i = 0; i < words; i++)
		row[i] = htole64(row[i]);
	return database_put(meta, key, row, words * sizeof(*row));
}

int database_delete(struct meta *meta, const struct key *key)
{
	char *reason = NULL;

	if (begin_call(meta, true) < 0)
		return -EIO;
	rocksdb_delete(meta->database->db, meta->database->writing, key->bytes, key->length,
		       &reason);
	windows_note_write(&meta->database->windows, key);
	return end_call(meta, reason, true);
}

void meta_batch_begin(struct meta *meta, struct meta_batch *batch)
{
	*batch = (struct meta_batch){ .meta = meta, .writes = rocksdb_writebatch_create() };
}

void batch_put_row(struct meta_batch *batch, const struct key *key, uint64_t *row, size_t words)
{
	for (size_t i = 0; i < words; i++)
		row[i] = htole64(row[i]);
	rocksdb_writebatch_put(batch->writes, key->bytes, key->length, (const char *)row,
			       words * sizeof(*row));
}

void batch_delete(struct meta_batch *batch, const struct key *key)
{
	rocksdb_writebatch_delete(batch->writes, key->bytes, key->length);
}

int meta_batch_end(struct meta_batch *batch, int error)
{
	struct meta *meta = batch->meta;
	char *reason = NULL;

	if (!error)
		error = batch->error ?: begin_call(meta, true);
	if (!error) {
		rocksdb_write(meta->database->db, meta->database->writing, batch->writes, &reason);
		windows_note_write(&meta->database->windows, NULL);
	}
	rocksdb_writebatch_destroy(batch->writes);
	return error ?: end_call(meta, reason, true);
}

int database_set_all(struct meta *meta, const struct key *keys, size_t count, const void *value,
		     size_t length)
{
	struct meta_batch batch;

	meta_batch_begin(meta, &batch);
	for (const struct key *key = keys; key < keys + count; key++) {
		if (value)
			rocksdb_writebatch_put(batch.writes, key->bytes, key->length, value,
					       length);
		else
			batch_delete(&batch, key);
	}
	return meta_batch_end(&batch, 0);
}

static int iterate(rocksdb_iterator_t *iterator, const struct key *start, database_visitor *visit,
		   void *context)
{
	int result = 0;

	rocksdb_iter_seek(iterator, start->bytes, start->length);
	for (; !result && rocksdb_iter_valid(iterator); rocksdb_iter_next(iterator)) {
		size_t key_length;
		size_t length;
		const char *key = rocksdb_iter_key(iterator, &key_length);
		const char *value = rocksdb_iter_value(iterator, &length);

		result = key_length < KEY_HEAD ? -EUCLEAN
					       : visit(context, key, key_length, value, length);
	}
	return result;
}

/* The first key past all that begin with `prefix`. The kind byte never carries over. */
static size_t upper_bound(const struct key *prefix, char bound[KEY_HEAD])
{
	size_t length = prefix->length;

	memcpy(bound, prefix->bytes, length);
	while (length > 1 && bound[length - 1] == '\xff')
		length--;
	if (length)
		bound[length - 1] = (char)((unsigned char)bound[length - 1] + 1);
	return length;
}

int database_scan(struct meta *meta, const struct key *prefix, database_visitor *visit,
		  void *context)
{
	return database_scan_from(meta, prefix, prefix, visit, context);
}

int database_scan_from(struct meta *meta, const struct key *prefix, const struct key *start,
		       database_visitor *visit, void *context)
{
	char bound[KEY_HEAD];
	char *reason = NULL;

	if (!meta->database)
		return 0;
	if (begin_call(meta, false) < 0)
		return -EIO;

	rocksdb_readoptions_t *options = rocksdb_readoptions_create();

	/* With a bound, a scan does not wade through the deleted records that follow its own. */
	if (prefix->length)
		rocksdb_readoptions_set_iterate_upper_bound(options, bound,
							    upper_bound(prefix, bound));
	rocksdb_readoptions_set_fill_cache(options, prefix->length == KEY_HEAD);

	rocksdb_iterator_t *iterator = rocksdb_create_iterator(meta->database->db, options);
	int result = iterate(iterator, start, visit, context);

	rocksdb_iter_get_error(iterator, &reason);
	rocksdb_iter_destroy(iterator);
	rocksdb_readoptions_destroy(options);
	if (result == -EUCLEAN)
		meta_note_failure(meta, result, "a record is malformed", false);
	return end_call(meta, reason, false) < 0 ? -EIO : result;
}

void database_read_ahead(struct meta *meta, const struct key *start, database_visitor *visit,
			 void *context)
{
	rocksdb_readoptions_t *options = rocksdb_readoptions_create();
	const char next_kind = (char)(start->bytes[0] + 1);

	rocksdb_readoptions_set_iterate_upper_bound(options, &next_kind, 1);
	rocksdb_readoptions_set_max_skippable_internal_keys(options, MAX_SKIPPED);

	rocksdb_iterator_t *iterator = rocksdb_create_iterator(meta->database->db, options);

	(void)iterate(iterator, start, visit, context);
	rocksdb_iter_destroy(iterator);
	rocksdb_readoptions_destroy(options);
}

int database_flush(struct meta *meta)
{
	char *reason = NULL;

	if (begin_call(meta, true) < 0)
		return -EIO;

	rocksdb_flushoptions_t *options = rocksdb_flushoptions_create();

	rocksdb_flush(meta->database->db, options, &reason);
	rocksdb_flushoptions_destroy(options);
	return end_call(meta, reason, true);
}

/* A write that changes nothing: unlike a flush of the log, it is refused if the log has failed. */
void meta_sync(struct meta *meta)
{
	char *reason = NULL;
	struct key unused;

	if (begin_call(meta, true) < 0)
		return;
	key_init(&unused, RECORD_STATE, UINT64_MAX);
	rocksdb_delete(meta->database->db, meta->database->syncing, unused.bytes, unused.length,
		       &reason);
	end_call(meta, reason, true);
}

uint64_t meta_estimate_records(struct meta *meta)
{
	uint64_t count = 0;

	if (meta->database &&
	    rocksdb_property_int(meta->database->db, "rocksdb.estimate-num-keys", &count) != 0)
		return 0;
	return count;
}
