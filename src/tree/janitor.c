/* Forgetting names: those in directories that are gone, and those past cache.max_names. */
#include "private.h"

#include <stdlib.h>

#include <larder/base/thread.h>

#define TICK SECOND
/* Names are forgotten down to this share of the limit, so that one pass lasts a while. */
#define LOW_WATER 0.9
#define SAMPLES	  1024
/* Counting reads every entry, and may take no more than one part in this of the time. */
#define COUNTING_RATIO 20
/* For the kernel to take our notices: so many pauses, and then the round is over. */
#define KERNEL_PAUSE	      MILLISECOND
#define KERNEL_PAUSES	      100
#define RECORDS_A_CACHED_FILE 3 /* at least */

/* What overflows is left to be forgotten as any other name is. */
void janitor_purge(struct tree *tree, uint64_t directory)
{
	struct janitor *janitor = &tree->janitor;

	if (!janitor->purges || janitor->purge_count == MAX_PURGES)
		return;
	janitor->purges[janitor->purge_count++] = directory;
	pthread_cond_signal(&janitor->wake);
}

/* All visitors run without the lock. */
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
	struct janitor *janitor = &tree->janitor;

	while (janitor->purge_count) {
		uint64_t directory = janitor->purges[--janitor->purge_count];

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
	bool asking; /* the kernel to drop those that it knows */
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
	return id && ((!tree->watcher.node_unwanted && known_number(tree, id)) ||
		      copy_exists(tree->store, id) || pin_reasons(tree->store, id));
}

static int count_entry(void *context, uint64_t parent, const char *name,
		       const struct meta_entry *entry)
{
	struct census *census = context;
	struct tree *tree = census->tree;

	if (!locked(tree, is_needed(tree, entry->id)))
		take_sample(census, entry->checked);
	return tree->janitor.stopping ? -ECANCELED : 0;
}

static int refuse_any(void *context, uint64_t parent, const char *name,
		      const struct meta_entry *entry)
{
	return -ENOTEMPTY;
}

/* Its directory can no longer tell that a name is absent, and must know so first. */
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
	lock_wait_until(&tree->janitor.wake, &tree->lock,
			clock_monotonic() + pauses * KERNEL_PAUSE);
}

/* Waits. */
static int ask_kernel(struct tree *tree, uint64_t number)
{
	const struct tree_watcher *watcher = &tree->watcher;

	for (int i = 0; i < KERNEL_PAUSES && watcher->node_unwanted; i++) {
		if (watcher->node_unwanted(watcher->context, number))
			return 0;
		pause_for_kernel(tree, 1);
	}
	return -EBUSY;
}

/* Waits. */
static int dismiss(struct census *census, uint64_t parent, const char *name,
		   const struct meta_entry *entry)
{
	struct tree *tree = census->tree;
	uint64_t number = known_number(tree, entry->id);

	if (tree->janitor.warmings)
		return -ECANCELED;
	if ((number && !census->asking) || is_needed(tree, entry->id) ||
	    (S_ISDIR(entry->type) && meta_entry_scan(tree->meta, entry->id, refuse_any, NULL) < 0))
		return 0;
	census->asked += number != 0;
	census->excess -= number || forget(tree, parent, name, entry->id);
	return number ? ask_kernel(tree, number) : 0;
}

static int forget_if_old(void *context, uint64_t parent, const char *name,
			 const struct meta_entry *entry)
{
	struct census *census = context;
	struct tree *tree = census->tree;
	int error = entry->checked > census->cutoff
			    ? 0
			    : locked(tree, dismiss(census, parent, name, entry));

	return tree->janitor.stopping || !census->excess ? -ECANCELED : error;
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

/* Without the lock. Returns whether it got anywhere. */
static bool keep_within(struct tree *tree, uint64_t limit)
{
	struct census census = { .tree = tree, .stride = 1 };

	if (meta_entry_scan(tree->meta, 0, count_entry, &census) || census.count <= limit)
		return false;

	uint64_t excess = census.excess = census.count - share_of(limit, LOW_WATER);

	forget_oldest(&census);
	return census.excess < (census.asked ?: excess);
}

/* Without the lock. Each name has at least one record. */
static bool may_be_too_many(struct tree *tree, uint64_t records, uint64_t limit)
{
	struct store_stats stats;

	store_stats(tree->store, &stats);
	return records - MIN(records, RECORDS_A_CACHED_FILE * stats.cached_files) > limit;
}

static void *tidy(void *argument)
{
	struct tree *tree = argument;
	struct janitor *janitor = &tree->janitor;
	int64_t count_due = 0;
	uint64_t counted_records = 0;

	lock_acquire(&tree->lock);
	while (purge_all(tree), !janitor->stopping) {
		lock_wait_until(&janitor->wake, &tree->lock, clock_monotonic() + TICK);
		known_thin_out(tree); /* for what is woken with no request from the kernel */

		int64_t start = clock_monotonic();

		if (start < count_due || janitor->warmings || janitor->stopping)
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

int janitor_start(struct tree *tree)
{
	struct janitor *janitor = &tree->janitor;

	*janitor = (struct janitor){ .wake = PTHREAD_COND_INITIALIZER,
				     .purges = calloc(MAX_PURGES, sizeof(*janitor->purges)) };
	if (!janitor->purges)
		return -ENOMEM;

	int error = thread_start(&janitor->thread, "larder-janitor", tidy, tree);

	if (error)
		free(janitor->purges);
	return error;
}

void janitor_stop(struct tree *tree)
{
	struct janitor *janitor = &tree->janitor;

	lock_acquire(&tree->lock);
	janitor->stopping = true;
	pthread_cond_signal(&janitor->wake);
	lock_release(&tree->lock);
	pthread_join(janitor->thread, NULL);
	free(janitor->purges);
	janitor->purges = NULL;
}
