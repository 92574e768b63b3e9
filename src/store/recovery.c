/*
 * The recovery scan finds out how much is cached, and removes the orphans. A large cache serves
 * hits meanwhile, but stores nothing new, since uncounted files could take it past cache.size.
 */
#include "recovery.h"

#include <larder/base/log.h>
#include <larder/base/sample.h>
#include <larder/base/wait.h>

#include "copy.h"
#include "orphans.h"
#include "store.h"
#include "summaries.h"
#include "trim.h"

/* Mounting waits for this many files to be counted, even with saved totals, or to be removed. */
#define FEW_FILES 4096
/* With more cached files than this, mounting does not wait for the orphan scan. */
#define MANY_FILES 32768
/* Mounting waits for this many divided or sparse copies to be trimmed. */
#define FEW_TRIMS 256

void recovery_begin(struct store *store, bool after_clean_stop)
{
	struct recovery *recovery = &store->recovery;
	struct meta_totals totals = { 0 };

	assert_locked(&store->lock);
	*recovery = (struct recovery){ .after_crash = !after_clean_stop,
				       .awaits_revival = store->dir && store->dir->predecessor,
				       .ended = PTHREAD_COND_INITIALIZER };
	if (store->purpose == STORE_TO_MOUNT && after_clean_stop &&
	    meta_totals_get(store->meta, &totals) == 0 && totals.files > FEW_FILES) {
		recovery->next = SUMMARIES_END;
		recovery->done = true;
		store->cached_files = totals.files;
		store->space.used = totals.bytes;
	}
}

/* A copy in RAM is always in the totals; a record is once the count has passed it. */
void recovery_note_load(const struct copy *copy, bool loaded)
{
	struct store *store = copy->store;
	uint64_t bytes = copy->record.bytes;

	assert_locked(&store->lock);
	if (copy->id < store->recovery.next || !bytes)
		return;
	store->space.used += loaded ? bytes : -bytes;
	store->cached_files += loaded ? 1 : -1;
}

static uint64_t digest_of(uint64_t id, uint64_t serial)
{
	return sample_hash(sample_hash(id) + serial);
}

static int count_batch(struct store *store)
{
	struct recovery *recovery = &store->recovery;
	struct summary_batch batch;
	int error = summaries_read(store, recovery->next, &batch);

	if (error)
		return error;
	for (const struct copy_summary *at = batch.list; at < batch.list + batch.count; at++) {
		recovery->digests[disk_bucket_of(at->serial)] += digest_of(at->id, at->serial);
		if (index_find(store, at->id))
			continue;
		store->space.used += at->bytes;
		store->cached_files += at->bytes > 0;
	}
	recovery->next = batch.next;
	return 0;
}

static void add_to_digest(void *sum, const struct disk_file *file)
{
	*(uint64_t *)sum += digest_of(file->id, file->serial);
}

/* Call without the lock. Files are looked up one by one only if the bucket's digest differs. */
static void scan_bucket(struct store *store, unsigned bucket)
{
	uint64_t digest = 0;

	if (disk_scan(store->dir->fd, bucket, add_to_digest, &digest) < 0 ||
	    digest != store->recovery.digests[bucket])
		orphans_in_bucket(store, bucket, true, &store->removed_orphans);
}

static int count(struct store *store, int64_t deadline)
{
	while (store->recovery.next != SUMMARIES_END && !store->events.stopping) {
		int error = count_batch(store);

		if (error || (store->cached_files > FEW_FILES && clock_monotonic() >= deadline))
			return error;
		summaries_yield(store);
	}
	return 0;
}

/* Returns whether the orphan scan is complete, or is not needed. */
static bool scan_for_orphans(struct store *store, bool hurry)
{
	struct recovery *recovery = &store->recovery;

	if (!store->dir || store->purpose == STORE_TO_READ ||
	    (!recovery->after_crash && store->cached_files))
		return true;
	if (recovery->awaits_revival)
		return false;
	for (; recovery->bucket < DISK_BUCKETS; recovery->bucket++) {
		if (store->events.stopping || (hurry && (store->cached_files > MANY_FILES ||
							 store->removed_orphans > FEW_FILES)))
			return false;
		lock_release(&store->lock);
		scan_bucket(store, recovery->bucket);
		lock_acquire(&store->lock);
	}
	return true;
}

static int trim(struct store *store, bool hurry)
{
	struct recovery *recovery = &store->recovery;
	int error = 0;

	if (!store->dir || store->purpose == STORE_TO_READ || !recovery->after_crash)
		recovery->next_trim = SUMMARIES_END;
	for (unsigned count = 0; recovery->next_trim != SUMMARIES_END && !error; count++) {
		if (store->events.stopping || (hurry && count == FEW_TRIMS))
			break;
		error = trim_next_file(store, &recovery->next_trim);
		summaries_yield(store);
	}
	return error;
}

int recovery_advance(struct store *store, int64_t deadline)
{
	struct recovery *recovery = &store->recovery;

	assert_locked(&store->lock);

	int error = count(store, deadline);

	if (!recovery->done && recovery->next == SUMMARIES_END)
		error = trim(store, deadline != FOREVER);
	if (!recovery->done && recovery->next_trim == SUMMARIES_END)
		recovery->done = scan_for_orphans(store, deadline != FOREVER);
	recovery->failed = error;
	pthread_cond_broadcast(&recovery->ended);
	return error;
}

int recovery_await(struct store *store)
{
	struct recovery *recovery = &store->recovery;
	int error = 0;

	assert_locked(&store->lock);
	while (!recovery->done && !recovery->failed && !error)
		error = wait_until(&recovery->ended, &store->lock, FOREVER);
	return error;
}

bool store_finish_recovery(struct store *store)
{
	lock_acquire(&store->lock);
	int error = recovery_advance(store, FOREVER);
	bool cut_short = store->events.stopping && !store->recovery.done;
	lock_release(&store->lock);

	if (error)
		log_warning("cannot count the copies in %s, so nothing more is cached; if this "
			    "lasts, mount again",
			    store->dir->path);
	return !cut_short;
}

void store_retry_recovery(struct store *store)
{
	recovery_advance(store, FOREVER);
}

/* After a crash the sums may agree by chance, since many files are of one size. */
bool store_note_engine_loaded(struct store *store, uint64_t bytes)
{
	assert_locked(&store->lock);
	store->recovery.engine_loaded = true;
	return !store->recovery.after_crash &&
	       bytes + store->pins.pinned_bytes == store->space.used - store->space.trash_bytes;
}
