/* Opening and closing, ids, the clock, and how far the records can be trusted. */
#include "private.h"

#include <dirent.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/log.h>

/* Ids are reserved in blocks, so that a crash skips some and never repeats one. */
#define ID_BLOCK 65536

/* No state comes near these, and what is counted on from them cannot overflow. */
#define MAX_STATE_WORD	  ((uint64_t)7 << 60)
#define MAX_STREAM_BLOCKS ((uint64_t)1 << 24)

#define BROKEN_LOCK "LOCK.killed"

enum state_word {
	STATE_FORMAT,
	STATE_CLOSED,
	STATE_TIME,
	STATE_TRUSTED_SINCE,
	STATE_ID_CEILING,
	STATE_FIRST_ID_SINCE_CRASH,
	STATE_STREAM_START,
	STATE_STREAM_BLOCKS,
	STATE_WORDS,
};

/* Unlike the monotonic clock, this one runs on while the machine sleeps, as a ttl must. */
static int64_t time_since_boot(void)
{
	struct timespec now = { 0 };

	clock_gettime(CLOCK_BOOTTIME, &now);
	return now.tv_sec * SECOND + now.tv_nsec;
}

int64_t meta_now(struct meta *meta)
{
	int64_t now = time_since_boot() + meta->clock_offset;
	int64_t last = meta->last_now;
	int64_t next;

	do
		next = MAX(now, last + 1);
	while (!atomic_compare_exchange_weak(&meta->last_now, &last, next));
	return next;
}

int64_t meta_trusted_since(const struct meta *meta)
{
	return meta->trusted_since;
}

bool meta_is_sound(const struct meta *meta)
{
	return meta->database && !meta->lost_writes && !meta->damaged;
}

void meta_note_failure(struct meta *meta, int error, const char *reason, bool writing)
{
	bool first = !meta->lost_writes && !meta->damaged;

	if (first && meta->database && !meta->read_only)
		log_warning("the database %s is failing (%s), which costs only speed", meta->path,
			    reason);
	if (error == -EUCLEAN)
		meta->damaged = true;
	if (writing)
		meta->lost_writes = true;
	/* Those who could not read a record go on without it, and leave it out of date. */
	meta->trusted_since = meta_now(meta);
}

int meta_save_state(struct meta *meta, bool closed)
{
	struct key key;
	uint64_t row[STATE_WORDS] = {
		[STATE_FORMAT] = META_FORMAT,
		[STATE_CLOSED] = closed,
		[STATE_TIME] = meta_now(meta),
		[STATE_TRUSTED_SINCE] = meta->trusted_since,
		[STATE_ID_CEILING] = closed ? meta->next_id : meta->id_ceiling,
		[STATE_FIRST_ID_SINCE_CRASH] = meta->first_id_since_crash,
		[STATE_STREAM_START] = meta->stream_start,
		[STATE_STREAM_BLOCKS] = meta->stream_blocks,
	};

	assert_locked(&meta->lock);
	key_init(&key, RECORD_STATE, 0);

	int error = database_put_row(meta, &key, row, STATE_WORDS);

	meta->ceiling_saved |= !error;
	return error;
}

uint64_t meta_new_id(struct meta *meta)
{
	lock_acquire(&meta->lock);
	uint64_t id = meta->next_id++;

	if (id >= meta->id_ceiling) {
		meta->id_ceiling = id + ID_BLOCK;
		meta->ceiling_saved = false;
	}
	assert(id > META_ROOT_ID && id < meta->id_ceiling);
	if (!meta->ceiling_saved && !meta->read_only)
		meta_save_state(meta, false);
	lock_release(&meta->lock);
	return id;
}

void meta_skip_ids(struct meta *meta, uint64_t id)
{
	lock_acquire(&meta->lock);
	meta->next_id = MAX(meta->next_id, id + 1);
	lock_release(&meta->lock);
}

uint64_t meta_first_id_of_mount(const struct meta *meta)
{
	return meta->first_id_of_mount;
}

uint64_t meta_first_id_since_crash(const struct meta *meta)
{
	return meta->first_id_since_crash;
}

static bool is_sound_state(const char *row, size_t length)
{
	if (length < STATE_WORDS * sizeof(uint64_t))
		return false;
	for (size_t i = 0; i < STATE_WORDS; i++)
		if (word_at(row, i) > MAX_STATE_WORD)
			return false;
	return word_at(row, STATE_ID_CEILING) > META_ROOT_ID &&
	       word_at(row, STATE_STREAM_BLOCKS) <= MAX_STREAM_BLOCKS;
}

static void apply_state(struct meta *meta, const char *row, enum meta_mode mode)
{
	int64_t behind = (int64_t)word_at(row, STATE_TIME) - meta_now(meta);

	meta->next_id = word_at(row, STATE_ID_CEILING);
	meta->trusted_since = (int64_t)word_at(row, STATE_TRUSTED_SINCE);
	meta->first_id_since_crash = word_at(row, STATE_FIRST_ID_SINCE_CRASH);
	meta->stream_start = word_at(row, STATE_STREAM_START);
	meta->stream_blocks = word_at(row, STATE_STREAM_BLOCKS);

	meta->crashed = mode == META_AFTER_CRASH || !word_at(row, STATE_CLOSED);

	bool crashed = meta->crashed && mode != META_AFTER_RESTART;

	if (crashed)
		meta->first_id_since_crash = meta->next_id;
	/* With the clock set back, nobody knows how old a record is. */
	if (behind > 0)
		meta->clock_offset += behind;
	if (crashed || behind > 0)
		meta->trusted_since = meta_now(meta);
}

static int stop_at_first(void *context, const char *key, size_t key_length, const char *value,
			 size_t length)
{
	return 1;
}

static int load_state(struct meta *meta, enum meta_mode mode, struct problem *problem)
{
	struct key key;
	char *row;

	key_init(&key, RECORD_STATE, 0);

	ssize_t length = database_get_row(meta, &key, STATE_FORMAT + 1, &row);
	int error = 0;

	if (length == -ENOENT) {
		key.length = 0;
		if (database_scan(meta, &key, stop_at_first, NULL) == 0)
			return 0;
		meta->damaged = true;
	}
	if (length < 0)
		return problem_set(problem, meta->damaged ? -EUCLEAN : -EIO,
				   "cannot read the database %s", meta->path);
	if (word_at(row, STATE_FORMAT) > META_FORMAT)
		error = problem_set(problem, -EPROTONOSUPPORT,
				    "the database %s has format %" PRIu64 ", from a newer larder; "
				    "upgrade, or choose another --cache-dir",
				    meta->path, word_at(row, STATE_FORMAT));
	else if (!is_sound_state(row, length))
		error = problem_set(problem, -EUCLEAN, "the database %s is damaged", meta->path);
	else
		apply_state(meta, row, mode);
	free(row);
	return error;
}

static int begin_use(struct meta *meta, enum meta_mode mode, struct problem *problem)
{
	int error = database_open(meta, problem);

	if (!error)
		error = load_state(meta, mode, problem);
	if (error || meta->read_only)
		return error;
	lock_acquire(&meta->lock);
	meta->id_ceiling = meta->next_id + ID_BLOCK;
	error = meta_save_state(meta, false);
	lock_release(&meta->lock);
	if (error < 0)
		return problem_set(problem, -EIO, "cannot write to the database %s", meta->path);
	meta_sync(meta);
	return 0;
}

static void meta_free(struct meta *meta)
{
	database_close(meta);
	free(meta->path);
	free(meta);
}

int meta_open(const char *path, enum meta_mode mode, struct meta **result, struct problem *problem)
{
	struct meta *meta = malloc(sizeof(*meta));

	if (!meta)
		return problem_set(problem, -ENOMEM, "out of memory");
	*meta = (struct meta){
		.path = strdup(path ? path : ""),
		.read_only = mode == META_READ_ONLY,
		.clock_offset = clock_wall() - time_since_boot(),
		.lock = LOCK_INITIALIZER(LOCK_META),
		.next_id = META_ROOT_ID + 1,
	};

	int error = meta->path ? 0 : problem_set(problem, -ENOMEM, "out of memory");

	if (!error && path)
		error = begin_use(meta, mode, problem);
	if (error) {
		meta_free(meta);
		return error;
	}
	meta->first_id_of_mount = meta->next_id;
	*result = meta;
	return 0;
}

/* Flushed to tables, the last writes are under checksums; a torn log would lose them silently. */
static int end_use(struct meta *meta)
{
	if (meta->damaged) {
		database_close(meta);
		meta_erase(meta->path);
		return -EUCLEAN;
	}
	lock_acquire(&meta->lock);
	int error = meta_save_state(meta, !meta->lost_writes);
	lock_release(&meta->lock);

	if (!error && !meta->lost_writes)
		error = database_flush(meta);
	return meta->lost_writes ? -EIO : error;
}

int meta_close(struct meta *meta)
{
	if (!meta)
		return 0;

	int error = meta->database ? 0 : -ENODEV;

	if (!error && !meta->read_only)
		error = end_use(meta);
	meta_free(meta);
	return error;
}

void meta_flush(struct meta *meta)
{
	(void)database_flush(meta); /* meta_is_sound() tells of a failure */
}

void meta_hand_over(struct meta *meta, bool trusted)
{
	if (!trusted)
		meta->trusted_since = meta_now(meta);
	lock_acquire(&meta->lock);
	meta_save_state(meta, false);
	lock_release(&meta->lock);
}

static bool is_locked(int directory, const char *name)
{
	struct flock lock = { .l_type = F_WRLCK };
	int fd = openat(directory, name, O_RDONLY | O_CLOEXEC);

	if (fd < 0)
		return false;

	bool locked = fcntl(fd, F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;

	close(fd);
	return locked;
}

/* RocksDB makes a new LOCK. The old one is kept, to show later mounts if its holder is still there.
 */
bool meta_break_lock(const char *path)
{
	int directory = open(path, O_PATH | O_DIRECTORY | O_CLOEXEC);

	if (directory < 0)
		return false;
	/* If this fails, meta_open() reports the lock. */
	if (is_locked(directory, "LOCK"))
		(void)renameat(directory, "LOCK", directory, BROKEN_LOCK);

	bool lingers = is_locked(directory, BROKEN_LOCK);

	close(directory);
	return lingers;
}

/* RocksDB keeps its files side by side, and its own eraser gives up on some kinds of damage. */
int meta_erase(const char *path)
{
	DIR *directory = opendir(path);
	const struct dirent *entry;
	int error = 0;

	if (!directory)
		return errno == ENOENT ? 0 : -errno;
	while ((entry = readdir(directory)))
		if (unlinkat(dirfd(directory), entry->d_name, 0) < 0 && errno != EISDIR)
			error = -errno;
	closedir(directory);
	return error;
}

static int pass_over(void *context, const char *key, size_t key_length, const char *value,
		     size_t length)
{
	return 0;
}

int meta_verify(struct meta *meta)
{
	const struct key everything = { .length = 0 };
	int error = database_scan(meta, &everything, pass_over, NULL);

	return meta->damaged ? -EUCLEAN : error;
}
