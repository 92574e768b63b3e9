/*
 * Finding out how much is cached, and removing the files that no record speaks of. A large cache
 * serves hits meanwhile, but takes in nothing: orphans would take it past cache.size.
 */
#include "private.h"

#include <larder/base/sample.h>
#include <larder/base/wait.h>

/* A mount waits for so many to be counted, whatever the saved totals say, or to be removed. */
#define FEW_FILES 4096
/* Past this many, a mount does not wait for the sweep. */
#define MANY_FILES 32768

void survey_begin(struct store *store, bool after_clean_stop)
{
	struct survey *survey = &store->survey;
	struct meta_totals totals = { 0 };

	*survey = (struct survey){ .must_sweep = !after_clean_stop,
				   .ended = PTHREAD_COND_INITIALIZER };
	if (store->purpose == STORE_TO_MOUNT && after_clean_stop &&
	    meta_totals_get(store->meta, &totals) == 0 && totals.files > FEW_FILES) {
		survey->next = HOLDINGS_END;
		survey->done = true;
		store->cached_files = totals.files;
		store->space.used = totals.bytes;
	}
}

/* A copy in RAM is always in the totals; a record is once the count has passed it. */
void survey_note_load(const struct copy *copy, bool loaded)
{
	struct store *store = copy->store;
	uint64_t bytes = copy->record.bytes;

	if (copy->id < store->survey.next || !bytes)
		return;
	store->space.used += loaded ? bytes : -bytes;
	store->cached_files += loaded ? 1 : -1;
}

static uint64_t print_of(uint64_t id, uint64_t serial)
{
	return sample_hash(sample_hash(id) + serial);
}

static int count_batch(struct store *store)
{
	struct survey *survey = &store->survey;
	struct holdings batch;
	int error = holdings_read(store, survey->next, &batch);

	if (error)
		return error;
	for (const struct holding *at = batch.list; at < batch.list + batch.count; at++) {
		survey->prints[disk_shelf_of(at->serial)] += print_of(at->id, at->serial);
		if (index_find(store, at->id))
			continue;
		store->space.used += at->bytes;
		store->cached_files += at->bytes > 0;
	}
	survey->next = batch.next;
	return 0;
}

static void add_print(void *sum, const struct disk_file *file)
{
	*(uint64_t *)sum += print_of(file->id, file->serial);
}

/* Without the lock. Only where the files differ from the records is each one looked up. */
static void sweep_shelf(struct store *store, unsigned shelf)
{
	uint64_t print = 0;

	if (disk_scan(store->dir->fd, shelf, add_print, &print) < 0 ||
	    print != store->survey.prints[shelf])
		orphans_on_shelf(store, shelf, true, &store->swept_orphans);
}

static int count(struct store *store, int64_t deadline)
{
	while (store->survey.next != HOLDINGS_END && !store->keeper.stopping) {
		int error = count_batch(store);

		if (error || (store->cached_files > FEW_FILES && clock_monotonic() >= deadline))
			return error;
		holdings_pause(store);
	}
	return 0;
}

/* Returns whether it came to the end. */
static bool sweep(struct store *store, bool hurry)
{
	struct survey *survey = &store->survey;

	if (!store->dir || store->purpose == STORE_TO_READ ||
	    (!survey->must_sweep && store->cached_files))
		return true;
	for (; survey->shelf < DISK_SHELVES; survey->shelf++) {
		if (store->keeper.stopping || (hurry && (store->cached_files > MANY_FILES ||
							 store->swept_orphans > FEW_FILES)))
			return false;
		lock_release(&store->lock);
		sweep_shelf(store, survey->shelf);
		lock_acquire(&store->lock);
	}
	return true;
}

int survey_advance(struct store *store, int64_t deadline)
{
	struct survey *survey = &store->survey;
	int error = count(store, deadline);

	if (!survey->done && survey->next == HOLDINGS_END)
		survey->done = sweep(store, deadline != FOREVER);
	survey->failed = error;
	pthread_cond_broadcast(&survey->ended);
	return error;
}

int survey_await(struct store *store)
{
	struct survey *survey = &store->survey;
	int error = 0;

	while (!survey->done && !survey->failed && !error)
		error = wait_until(&survey->ended, &store->lock, FOREVER);
	return error;
}
