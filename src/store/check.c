/* Verifies a whole cache, mounted or not, for `larder check`. */
#include "store.h"

#include <stdlib.h>
#include <string.h>

#include <larder/base/syscall.h>

#include "checksums.h"
#include "copy.h"
#include "orphans.h"

/* Needs the store lock, and releases it meanwhile, since the copy's `io` lock comes first. */
static int check_copy(struct copy *copy, bool repair)
{
	struct store *store = copy->store;

	lock_release(&store->lock);
	lock_acquire(&copy->io);
	lock_acquire(&store->lock);

	int error = checksums_verify(copy);

	if (error && repair && !is_local_shortage(error))
		copy_reset(copy);
	lock_release(&copy->io);
	return error;
}

/* Fails only if the file could not be checked. */
static int check_file(struct store *store, uint64_t id, struct store_check *check)
{
	struct copy *copy;

	lock_acquire(&store->lock);
	int error = index_use(store, id, &copy);

	check->files += error != -ENOENT;
	if (!error) {
		check->bytes += copy->record.bytes;
		error = check_copy(copy, check->repair);
		check->damaged += error && !is_local_shortage(error);
		index_unuse(copy);
	} else if (error != -ENOENT && !is_local_shortage(error)) {
		check->damaged++;
		if (check->repair)
			index_drop_id(store, id);
	}
	lock_release(&store->lock);
	return is_local_shortage(error) ? error : 0;
}

int store_check(struct store *store, struct store_check *check)
{
	uint64_t *ids;
	int error = 0;

	if (!store->dir)
		return 0;

	ssize_t count = store_list_cached(store, &ids);

	if (count < 0 && meta_verify(store->meta) == -EUCLEAN) {
		check->database_damaged = true;
		return 0;
	}
	if (count < 0)
		return (int)count;

	lock_acquire(&store->lock);
	uint64_t total = store->space.used;
	lock_release(&store->lock);

	for (ssize_t i = 0; i < count && !error; i++) {
		error = check_file(store, ids[i], check);
		if (!error && check->progress)
			error = check->progress(check->context, MIN(check->bytes, total), total);
	}
	free(ids);
	for (unsigned bucket = 0; bucket < DISK_BUCKETS && !error; bucket++)
		error = orphans_in_bucket(store, bucket, check->repair, &check->orphans);
	if (error)
		return error;
	check->database_damaged |= meta_verify(store->meta) == -EUCLEAN;
	return 0;
}

static int check_once(struct cachedir *dir, struct store_check *check, struct problem *problem)
{
	struct store *store;
	struct config config;

	config_init(&config);

	int error = store_load(dir, &config, check->repair ? STORE_TO_REPAIR : STORE_TO_READ,
			       &store, problem);

	if (error)
		return error;
	check->database_damaged |= store->database_was_damaged;
	check->orphans += store->removed_orphans;
	error = store_check(store, check);
	store_unload(store);
	if (error)
		return problem_set(problem, error, "cannot check %s: %s", dir->path,
				   strerror(-error));
	return 0;
}

int store_check_directory(struct cachedir *dir, struct store_check *check, struct problem *problem)
{
	int error = check_once(dir, check, problem);

	if (error == -EUCLEAN && !check->repair) {
		check->database_damaged = true;
		return 0;
	}
	/* A damaged database has been erased by now, so a second pass finds only orphans. */
	if (!error && check->repair && check->database_damaged)
		error = check_once(dir, check, problem);
	return error;
}
