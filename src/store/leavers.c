/*
 * An evicted file is held by a descriptor while the ticker asks where() about it, and then while
 * a thread of its own reads it out.
 */
#include "private.h"

#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#include <larder/base/thread.h>
#include <larder/store/leavers.h>

#define MAX_FILES 4096
#define MAX_BYTES (256 * MIB) /* and one file more */

struct leaver {
	struct list link;
	uint64_t id, bytes;
	struct version version;
	int fd;
	uint64_t chunk_count;
	uint64_t checksums[];
};

/* Guarded by the store's lock, but `wanted`, `unjudged` and the pointer to it by the engine's. */
struct leavers {
	struct store *store;
	struct leaver_taker taker;
	pthread_t thread;
	pthread_cond_t wake;
	bool stopping;
	bool wanted; /* the script has a where() */
	struct list unjudged, bound;
	size_t count, max_count;
	uint64_t bytes;
};

static struct leaver *leaver_create(const struct copy *copy)
{
	const struct meta_copy *record = &copy->record;
	size_t size = record->chunk_count * sizeof(*record->checksums);
	struct leaver *leaver = malloc(sizeof(*leaver) + size);

	if (!leaver)
		return NULL;
	*leaver = (struct leaver){ .id = copy->id,
				   .bytes = record->bytes,
				   .version = record->version,
				   .chunk_count = record->chunk_count };
	memcpy(leaver->checksums, record->checksums, size);
	return leaver;
}

/* Drops the lock: the last close frees the file's blocks. */
static void leaver_destroy(struct leavers *leavers, struct leaver *leaver)
{
	lock_release(&leavers->store->lock);
	close(leaver->fd);
	lock_acquire(&leavers->store->lock);
	leavers->count--;
	leavers->bytes -= leaver->bytes;
	free(leaver);
}

/* With list_remove(), the analyser would not see the head move on. */
static struct leaver *take_first(struct list *list)
{
	struct leaver *leaver = list_first(list, struct leaver, link);

	list->next = leaver->link.next;
	list->next->prev = list;
	return leaver;
}

static void hold(struct leavers *leavers, const struct copy *copy)
{
	struct disk_file file = copy_file(copy);
	struct leaver *leaver = copy->present ? leaver_create(copy) : NULL;

	if (!leaver)
		return;
	lock_release(&copy->store->lock);
	leaver->fd = disk_open(&file);
	lock_acquire(&copy->store->lock);
	if (leaver->fd < 0) {
		free(leaver);
		return;
	}
	list_append(&leavers->unjudged, &leaver->link);
	leavers->count++;
	leavers->bytes += leaver->bytes;
	pthread_cond_signal(&copy->store->ticker.wake);
}

void leavers_offer(const struct copy *copy)
{
	struct leavers *leavers = copy->store->leavers;

	if (leavers && leavers->wanted && leavers->count < leavers->max_count &&
	    leavers->bytes < MAX_BYTES)
		hold(leavers, copy);
}

/* On the ticker */

void leavers_note_script(struct store *store)
{
	if (store->leavers)
		store->leavers->wanted = engine_may_have_where(store->keeper.engine);
}

bool leavers_await_judgement(const struct store *store)
{
	return store->leavers && !list_empty(&store->leavers->unjudged);
}

void leavers_judge_next(struct store *store, const struct engine_tick *tick)
{
	struct leavers *leavers = store->leavers;
	struct leaver *leaver = take_first(&leavers->unjudged);
	uint64_t accesses = leavers->taker.accesses(leavers->taker.context, leaver->id);
	bool to_tier =
		engine_where(store->keeper.engine, tick, leaver->id, leaver->bytes, accesses);

	lock_acquire(&store->lock);
	if (to_tier)
		list_append(&leavers->bound, &leaver->link);
	else
		leaver_destroy(leavers, leaver);
	pthread_cond_broadcast(&leavers->wake);
	lock_release(&store->lock);
}

/* On their own thread */

/* Without the lock. */
static void read_out(const struct leaver_taker *taker, const struct leaver *leaver)
{
	char *buffer = malloc(CHUNK_MAX);

	for (uint64_t i = 0; buffer && i < leaver->chunk_count; i++) {
		struct leaver_chunk chunk = { leaver->id, &leaver->version, chunk_start(i),
					      chunk_length(i, leaver->version.size), buffer };

		if (leaver->checksums[i] <= CHUNK_EDITED)
			continue;
		if (pread(leaver->fd, buffer, chunk.count, chunk.offset) != (ssize_t)chunk.count ||
		    chunk_checksum(buffer, chunk.count) != leaver->checksums[i] ||
		    !taker->take(taker->context, &chunk))
			break;
	}
	free(buffer);
}

static void *see_off(void *argument)
{
	struct leavers *leavers = argument;
	struct store *store = leavers->store;

	lock_acquire(&store->lock);
	while (!leavers->stopping) {
		if (list_empty(&leavers->bound)) {
			lock_wait(&leavers->wake, &store->lock);
			continue;
		}

		struct leaver *leaver = take_first(&leavers->bound);

		lock_release(&store->lock);
		read_out(&leavers->taker, leaver);
		lock_acquire(&store->lock);
		leaver_destroy(leavers, leaver);
	}
	lock_release(&store->lock);
	return NULL;
}

static size_t descriptor_budget(void)
{
	struct rlimit limit = { 0 };

	getrlimit(RLIMIT_NOFILE, &limit);
	return MIN(limit.rlim_cur / 8, MAX_FILES);
}

static void set_leavers(struct store *store, struct leavers *leavers)
{
	lock_acquire(&store->keeper.engine_lock);
	store->leavers = leavers;
	leavers_note_script(store);
	lock_release(&store->keeper.engine_lock);
}

int leavers_start(struct store *store, const struct leaver_taker *taker)
{
	struct leavers *leavers = malloc(sizeof(*leavers));

	if (!leavers)
		return -ENOMEM;
	*leavers = (struct leavers){ .store = store,
				     .taker = *taker,
				     .wake = PTHREAD_COND_INITIALIZER,
				     .max_count = descriptor_budget() };
	list_init(&leavers->unjudged);
	list_init(&leavers->bound);

	int error = thread_start(&leavers->thread, "larder-leavers", see_off, leavers);

	if (error)
		free(leavers);
	else
		set_leavers(store, leavers);
	return error;
}

void leavers_stop(struct store *store)
{
	struct leavers *leavers = store->leavers;

	if (!leavers)
		return;
	set_leavers(store, NULL);
	lock_acquire(&store->lock);
	leavers->stopping = true;
	pthread_cond_broadcast(&leavers->wake);
	lock_release(&store->lock);
	pthread_join(leavers->thread, NULL);

	/* The ticker may still be asking about one. */
	lock_acquire(&store->lock);
	while (leavers->count) {
		if (!list_empty(&leavers->unjudged))
			leaver_destroy(leavers, take_first(&leavers->unjudged));
		else if (!list_empty(&leavers->bound))
			leaver_destroy(leavers, take_first(&leavers->bound));
		else
			lock_wait(&leavers->wake, &store->lock);
	}
	lock_release(&store->lock);
	free(leavers);
}
