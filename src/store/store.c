/* Opens a cache's database, takes new settings, and closes the cache. */
#include "store.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/log.h>
#include <larder/base/thread.h>

#define WARNING_INTERVAL (60 * SECOND)
/* For how long a mount is kept waiting while its files are counted. */
#define RECOVERY_WAIT (100 * MILLISECOND)

void store_warn(struct store *store, const char *doing, int error)
{
	int64_t now = clock_monotonic();

	assert_locked(&store->lock);
	if (store->last_warning && now - store->last_warning < WARNING_INTERVAL)
		return;
	store->last_warning = now;
	log_warning("%s a cached copy in %s failed (%s); the backing mount is used instead", doing,
		    store->dir->path, error == -EUCLEAN ? "it is damaged" : strerror(-error));
}

static void close_records(struct store *store)
{
	lock_acquire(&store->lock);
	store_empty_trash(store);
	lock_release(&store->lock);
	pins_finish(store);
	index_finish(&store->index);
	meta_close(store->meta);
	store->meta = NULL;
	store->space.used = 0;
	store->cached_files = 0;
}

static int load_totals_and_pins(struct store *store, enum meta_mode mode)
{
	bool hurry = store->purpose == STORE_TO_MOUNT;

	lock_acquire(&store->lock);
	recovery_begin(store, mode == META_AFTER_CLEAN_STOP);

	int error = pins_init(store);

	if (!error)
		error = recovery_advance(store,
					 hurry ? clock_monotonic() + RECOVERY_WAIT : FOREVER);

	if (!error)
		error = pins_load(store);
	lock_release(&store->lock);
	return error;
}

static int open_records(struct store *store, const char *path, enum meta_mode mode,
			struct problem *problem)
{
	int error = index_init(&store->index) < 0 ? problem_set(problem, -ENOMEM, "out of memory")
						  : meta_open(path, mode, &store->meta, problem);

	if (!error && load_totals_and_pins(store, mode) < 0)
		error = problem_set(problem, meta_verify(store->meta) == -EUCLEAN ? -EUCLEAN : -EIO,
				    "cannot read the database %s", path);
	if (error)
		close_records(store);
	return error;
}

static int recover(struct store *store, const char *path, struct problem *problem)
{
	int clean = cachedir_migrate(store->dir) ?: cachedir_mark_in_use(store->dir);

	if (clean < 0)
		return problem_set(problem, clean, "cannot write to the cache directory %s: %s",
				   store->dir->path, strerror(-clean));
	store->dir->predecessor_lingers = meta_break_lock(path);

	enum meta_mode unclean =
		store->dir->predecessor == CACHEDIR_LEFT ? META_AFTER_RESTART : META_AFTER_CRASH;
	int error = open_records(store, path, clean ? META_AFTER_CLEAN_STOP : unclean, problem);

	if (error == -EUCLEAN) {
		log_warning("%s; the cache starts anew", problem->text);
		store->database_was_damaged = true;
		error = meta_erase(path);
		if (!error)
			error = open_records(store, path, META_AFTER_CRASH, problem);
	}
	return error;
}

static uint64_t capacity_for(const struct store *store, const struct config *config)
{
	if (config->cache.size)
		return config->cache.size;
	return store->dir ? store->dir->default_size : 0;
}

static int load_database(struct store *store, struct problem *problem)
{
	char path[PATH_MAX + sizeof("/db")];

	if (!store->dir)
		return open_records(store, NULL, META_AFTER_CRASH, problem);
	(void)snprintf(path, sizeof(path), "%s/db", store->dir->path);

	int error = meta_check_compatible(path, problem);

	if (error)
		return error;
	if (store->purpose == STORE_TO_READ)
		return open_records(store, path, META_READ_ONLY, problem);
	return recover(store, path, problem);
}

int store_load(struct cachedir *dir, const struct config *config, enum store_purpose purpose,
	       struct store **result, struct problem *problem)
{
	struct store *store = malloc(sizeof(*store));

	if (!store)
		return problem_set(problem, -ENOMEM, "out of memory");
	*store = (struct store){
		.dir = dir,
		.hit_table = hits_create(),
		.purpose = purpose,
		.lock = LOCK_INITIALIZER(LOCK_STORE),
		.config = *config,
		.events.wake = PTHREAD_COND_INITIALIZER,
	};
	fetcher_init(store);
	space_init(store);
	store->space.capacity = capacity_for(store, config);

	int error = store->hit_table ? load_database(store, problem)
				     : problem_set(problem, -ENOMEM, "out of memory");

	if (error) {
		hits_destroy(store->hit_table);
		free(store);
		return error;
	}
	*result = store;
	return 0;
}

/* Without the mark, the next mount starts as after a crash, and mends what this one could not. */
static bool can_mark_clean(const struct store *store)
{
	bool engine_is_behind = store->recovery.after_crash && !store->recovery.engine_loaded;

	return store->dir && store->purpose != STORE_TO_READ && store->recovery.done &&
	       !store->space.leaked && !engine_is_behind;
}

void store_unload(struct store *store)
{
	assert(!store->events.attached);
	lock_acquire(&store->lock);
	store_empty_trash(store);
	lock_release(&store->lock);
	pins_finish(store);
	index_finish(&store->index);

	bool clean = can_mark_clean(store);

	if (clean)
		meta_totals_put(store->meta,
				&(struct meta_totals){ store->cached_files, store->space.used });
	if (meta_close(store->meta) == 0 && clean && cachedir_mark_clean(store->dir) < 0)
		log_warning("cannot sync the cache %s; the next mount will verify it",
			    store->dir->path);
	hits_destroy(store->hit_table);
	free(store->accesses.slots);
	free(store);
}

static int start_fetcher(struct store *store, struct problem *problem)
{
	lock_acquire(&store->lock);
	int error = pool_ensure_thread(&store->fetcher.pool);
	lock_release(&store->lock);

	return error ? thread_problem(problem, error) : 0;
}

int store_create(struct cachedir *dir, struct backing *backing, const struct config *config,
		 struct store **result, struct problem *problem)
{
	struct store *store = NULL;
	int error = store_load(dir && dir->recorded ? dir : NULL, config, STORE_TO_MOUNT, &store,
			       problem);

	if (error && error != -EPROTONOSUPPORT && error != -ENOMEM) {
		log_warning(
			"%s; nothing is cached until this is mended and larder is mounted again",
			problem->text);
		error = store_load(NULL, config, STORE_TO_MOUNT, &store, problem);
	}
	if (!store)
		return error;
	store->backing = backing;
	error = start_fetcher(store, problem);
	if (error) {
		store_destroy(store);
		return error;
	}
	*result = store;
	return 0;
}

void store_destroy(struct store *store)
{
	if (!store)
		return;
	copy_halt_all(store);
	store_unload(store);
}

uint64_t store_engine_capacity(const struct store *store)
{
	return pins_engine_capacity(store, &store->config, store->space.capacity);
}

int store_check_config(const struct store *store, const struct config *config,
		       uint64_t *engine_capacity, struct problem *problem)
{
	uint64_t capacity = capacity_for(store, config);

	*engine_capacity = pins_engine_capacity(store, config, capacity);
	return capacity < store->space.capacity ? pins_check_capacity(store, capacity, problem) : 0;
}

void store_apply_config(struct store *store, const struct config *config)
{
	assert_locked(&store->lock);
	store->config = *config;
	store->space.capacity = capacity_for(store, config);
}

void store_config(struct store *store, struct config *config)
{
	lock_acquire(&store->lock);
	*config = store->config;
	lock_release(&store->lock);
}

bool store_is_caching(const struct store *store)
{
	return store->dir;
}

struct meta *store_meta(struct store *store)
{
	return store->meta;
}

struct lock *store_lock(struct store *store)
{
	return &store->lock;
}
