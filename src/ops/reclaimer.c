/*
 * The name reclaimer forgets the names in directories that are gone, and the oldest names past
 * cache.max_names.
 */
#include <larder/ops/reclaimer.h>

#include <stdlib.h>

#include <larder/base/thread.h>
#include <larder/tree/internal/entry.h>
#include <larder/tree/internal/state.h>

#define TICK SECOND
/* Names are forgotten down to this share of the limit, so that one pass lasts a while. */
#define LOW_WATER 0.9
#define SAMPLES	  1024
/* Counting reads every entry, and may take no more than one part in this of the time. */
#define COUNTING_RATIO 20
/*
 * While the queue of notices to the kernel is full, the reclaimer pauses. After KERNEL_PAUSES
 * pauses in a row it ends the round.
 */
#define KERNEL_PAUSE	      MILLISECOND
#define KERNEL_PAUSES	      100
#define RECORDS_A_CACHED_FILE 3 /* at least */

/* Like every meta_entry_visitor in this file, this one is called without the tree lock. */
static int purge_entry(void *context, uint64_t parent, const char *name,
		       const struct meta_entry *entry)
{
	struct tree *tree = context;

	lock_acquire(&tree->lock);
	meta_entry_delete(tree->meta, parent, name);
	entry_release(tree, entry, false);
	lock_release(&tree->lock);
	return 0;
}

static void purge_all(struct tree *tree)
{
	struct reclaimer *reclaimer = &tree->reclaimer;

	while (reclaimer->purge_count) {
		uint64_t directory = reclaimer->purges[--reclaimer->purge_count];

		unlocked(tree, meta_entry_scan(tree->meta, directory, purge_entry, tree));
	}
}

/* The names that could be forgotten, with an even sample of when they were last checked. */
struct census {
	struct tree *tree;
	uint64_t count, stride;
	int64_t samples[SAMPLES];
	size_t sample_count;
	int64_t cutoff;
	uint64_t excess;
	bool asking; /* ask the kernel to drop the names that it knows */
	uint64_t asked;
};

static void take_sample(struct census *census, int64_t checked)
{
	if (census->count++ % census->stride)
		return;
	if (census->sample_count == SAMPLES) {
		for (size_t i = 0; i < SAMPLES / 2; i++)
			census->samples[i] = census->samples[2 * i];
		census->sample_count = SAMPLES / 2;
		census->stride *= 2;
	}
	census->samples[census->sample_count++] = checked;
}

/* What only the kernel refers to is not needed, if the kernel can be asked to let go of it. */
static bool is_needed(const struct tree *tree, uint64_t id)
{
	const struct node *node = node_find(tree, id);

	if (node && (!node->lookups || node->references > 1))
		return true;
	return id && ((!tree->watcher.node_unwanted && nodeid_of(tree, id)) ||
		      copy_exists(tree->store, id) || pin_reasons(tree->store, id));
}

static int count_entry(void *context, uint64_t parent, const char *name,
		       const struct meta_entry *entry)
{
	struct census *census = context;
	struct tree *tree = census->tree;

	if (!locked(tree, is_needed(tree, entry->id)))
		take_sample(census, entry->checked);
	return tree->reclaimer.stopping ? -ECANCELED : 0;
}

static int refuse_any(void *context, uint64_t parent, const char *name,
		      const struct meta_entry *entry)
{
	return -ENOTEMPTY;
}

/*
 * Forgets one name. Its directory is first marked as not listed, or the name would seem to be
 * absent. Returns whether the name was forgotten.
 */
static bool forget(struct tree *tree, uint64_t parent, const char *name, uint64_t id)
{
	struct node *directory = NULL;
	struct meta_entry entry;

	if (meta_entry_get(tree->meta, parent, name, &entry) < 0 || entry.id != id)
		return false;

	int error = node_load(tree, parent, &directory);
	bool may = error == -ENOENT || (!error && !directory->listing);

	if (may && directory && directory->record.listed) {
		directory->record.listed = 0;
		node_save(directory);
	}
	if (may) {
		meta_entry_delete(tree->meta, parent, name);
		entry_release(tree, &entry, false);
	}
	node_put(directory);
	return may;
}

/* Waits. */
static void pause_for_kernel(struct tree *tree, int pauses)
{
	lock_wait_until(&tree->reclaimer.wake, &tree->lock,
			clock_monotonic() + pauses * KERNEL_PAUSE);
}

/* Waits. */
static int ask_kernel(struct tree *tree, uint64_t nodeid)
{
	const struct tree_watcher *watcher = &tree->watcher;

	for (int i = 0; i < KERNEL_PAUSES && watcher->node_unwanted; i++) {
		if (watcher->node_unwanted(watcher->context, nodeid))
			return 0;
		pause_for_kernel(tree, 1);
	}
	return -EBUSY;
}

/* Waits. */
static int reclaim_name(struct census *census, uint64_t parent, const char *name,
			const struct meta_entry *entry)
{
	struct tree *tree = census->tree;
	uint64_t nodeid = nodeid_of(tree, entry->id);

	if (tree->reclaimer.inhibitors)
		return -ECANCELED;
	if ((nodeid && !census->asking) || is_needed(tree, entry->id) ||
	    (S_ISDIR(entry->type) && meta_entry_scan(tree->meta, entry->id, refuse_any, NULL) < 0))
		return 0;
	census->asked += nodeid != 0;
	census->excess -= nodeid || forget(tree, parent, name, entry->id);
	return nodeid ? ask_kernel(tree, nodeid) : 0;
}

static int forget_if_old(void *context, uint64_t parent, const char *name,
			 const struct meta_entry *entry)
{
	struct census *census = context;
	struct tree *tree = census->tree;
	int error = entry->checked > census->cutoff
			    ? 0
			    : locked(tree, reclaim_name(census, parent, name, entry));

	return tree->reclaimer.stopping || !census->excess ? -ECANCELED : error;
}

static int compare_times(const void *a, const void *b)
{
	return (*(const int64_t *)a > *(const int64_t *)b) -
	       (*(const int64_t *)a < *(const int64_t *)b);
}

/* Without the lock. The names that the kernel has dropped by then go in a second round. */
static void forget_oldest(struct census *census)
{
	struct tree *tree = census->tree;
	size_t last = census->excess / census->stride;

	qsort(census->samples, census->sample_count, sizeof(*census->samples), compare_times);
	census->cutoff = last + 1 < census->sample_count ? census->samples[last] : FOREVER;
	census->asking = true;
	meta_entry_scan(tree->meta, 0, forget_if_old, census);
	if (!census->asked)
		return;
	lock_acquire(&tree->lock);
	pause_for_kernel(tree, 10);
	lock_release(&tree->lock);
	census->asking = false;
	census->excess = census->asked;
	meta_entry_scan(tree->meta, 0, forget_if_old, census);
}

/*
 * Forgets the oldest names if there are more than `limit`, and returns whether any went. Call
 * without the tree lock.
 */
static bool keep_within(struct tree *tree, uint64_t limit)
{
	struct census census = { .tree = tree, .stride = 1 };

	if (meta_entry_scan(tree->meta, 0, count_entry, &census) || census.count <= limit)
		return false;

	uint64_t excess = census.excess = census.count - share_of(limit, LOW_WATER);

	forget_oldest(&census);
	return census.excess < (census.asked ?: excess);
}

/*
 * A cheap test before counting, since each name has at least one record. Call without the tree
 * lock.
 */
static bool may_be_too_many(struct tree *tree, uint64_t records, uint64_t limit)
{
	struct store_stats stats;

	store_stats(tree->store, &stats);
	return records - MIN(records, RECORDS_A_CACHED_FILE * stats.cached_files) > limit;
}

static void *run_reclaimer(void *argument)
{
	struct tree *tree = argument;
	struct reclaimer *reclaimer = &tree->reclaimer;
	int64_t count_due = 0;
	uint64_t counted_records = 0;

	lock_acquire(&tree->lock);
	while (purge_all(tree), !reclaimer->stopping) {
		lock_wait_until(&reclaimer->wake, &tree->lock, clock_monotonic() + TICK);
		nodeid_unload_excess(tree); /* for nodes that no request of the kernel reloaded */

		int64_t start = clock_monotonic();

		if (start < count_due || reclaimer->inhibitors || reclaimer->stopping)
			continue;

		uint64_t limit = tree->max_names;
		uint64_t records = unlocked(tree, meta_estimate_records(tree->meta));
		bool forgot = records != counted_records &&
			      unlocked(tree, may_be_too_many(tree, records, limit) &&
						     keep_within(tree, limit));

		counted_records = records;
		count_due = start +
			    MAX(TICK, forgot ? 0 : (clock_monotonic() - start) * COUNTING_RATIO);
	}
	lock_release(&tree->lock);
	return NULL;
}

int reclaimer_start(struct tree *tree)
{
	struct reclaimer *reclaimer = &tree->reclaimer;

	lock_acquire(&tree->lock);
	reclaimer->purges = calloc(MAX_PURGES, sizeof(*reclaimer->purges));

	int error = reclaimer->purges ? thread_start(&reclaimer->thread, "larder-reclaim",
						     run_reclaimer, tree)
				      : -ENOMEM;

	if (error) {
		free(reclaimer->purges);
		reclaimer->purges = NULL;
	}
	lock_release(&tree->lock);
	return error;
}

void reclaimer_stop(struct tree *tree)
{
	struct reclaimer *reclaimer = &tree->reclaimer;

	if (!reclaimer->purges)
		return;
	lock_acquire(&tree->lock);
	reclaimer->stopping = true;
	pthread_cond_signal(&reclaimer->wake);
	lock_release(&tree->lock);
	pthread_join(reclaimer->thread, NULL);
	lock_acquire(&tree->lock);
	free(reclaimer->purges);
	reclaimer->purges = NULL;
	lock_release(&tree->lock);
}
