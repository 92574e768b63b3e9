/*
 * Finding out how much is cached, and removing the files that no record speaks of. A large cache
 * serves hits meanwhile, but takes in nothing: orphans would take it past cache.size.
 */
#include "private.h"

#include <larder/sample.h>

/* Up to this many files, to count is so quick that the saved totals are not worth trusting. */
#define FEW_FILES 4096
/* Past this many, a mount does not wait for the sweep. */
#define MANY_FILES 32768

void survey_begin(struct store *store, bool after_clean_stop)
{
	struct survey *survey = &store->survey;
	struct meta_totals totals = { 0 };

	*survey = (struct survey){ .must_sweep = !after_clean_stop };
	if (store->purpose == STORE_TO_MOUNT && after_clean_stop &&
	    meta_totals_get(store->meta, &totals) == 0 && totals.files > FEW_FILES) {
		*survey = (struct survey){ .next = HOLDINGS_END, .done = true };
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
static void sweep(struct store *store)
{
	for (unsigned shelf = 0; shelf < DISK_SHELVES; shelf++) {
		uint64_t print = 0;

		disk_scan(store->dir->fd, shelf, add_print, &print);
		if (print != store->survey.prints[shelf])
			store->swept_orphans += check_shelf(store, shelf, true);
	}
}

int survey_advance(struct store *store, int64_t deadline)
{
	struct survey *survey = &store->survey;

	while (survey->next != HOLDINGS_END) {
		int error = count_batch(store);

		if (error || (store->cached_files > FEW_FILES && clock_monotonic() >= deadline))
			return error;
		holdings_pause(store);
	}
	if (survey->done || (deadline != FOREVER && store->cached_files > MANY_FILES))
		return 0;
	if (store->dir && store->purpose != STORE_TO_READ &&
	    (survey->must_sweep || !store->cached_files)) {
		pthread_mutex_unlock(&store->lock);
		sweep(store);
		pthread_mutex_lock(&store->lock);
	}
	survey->done = true;
	return 0;
}
