/* Finds the files under data/ that belong to nothing, by looking up each one. */
#include "orphans.h"

#include "copy.h"
#include "store.h"

struct orphan_search {
	struct store *store;
	bool remove;
	uint64_t count;
};

/*
 * A new database gives out old serials again, so an orphan can bear the name of a new copy. Such a
 * copy has no bytes, and so no file, until the recovery scan is done.
 */
static bool may_have_file(const struct store *store, uint64_t bytes)
{
	return bytes || store->recovery.done;
}

static bool is_accounted_for(struct store *store, const struct disk_file *file)
{
	struct copy_summary summary;
	const struct copy *copy;
	int error = index_peek(store, file->id, &summary);

	assert_locked(&store->lock);
	if (error && error != -ENOENT) {
		store->space.leaked = true;
		return true;
	}
	if (!error && summary.serial == file->serial && may_have_file(store, summary.bytes))
		return true;
	/* Since the recovery scan, this mount has kept track of every file that it made. */
	if (store->events.attached && store->recovery.done &&
	    file->serial >= meta_first_id_of_mount(store->meta))
		return true;
	list_for_each(copy, &store->index.dropped, link)
		if (copy->record.serial == file->serial && may_have_file(store, copy->record.bytes))
			return true;
	return space_is_in_trash(store, file);
}

static bool still_exists(const struct disk_file *file)
{
	return disk_read(file, NULL, 0, 0) != -ENOENT;
}

static void note_leak(struct store *store)
{
	lock_acquire(&store->lock);
	store->space.leaked = true;
	lock_release(&store->lock);
}

static void check_for_orphan(void *context, const struct disk_file *file)
{
	struct orphan_search *search = context;
	struct store *store = search->store;

	lock_acquire(&store->lock);
	bool known = is_accounted_for(store, file);
	lock_release(&store->lock);

	if (known || !still_exists(file))
		return;
	search->count++;
	if (search->remove && disk_remove(file) < 0)
		note_leak(store);
}

int orphans_in_bucket(struct store *store, unsigned bucket, bool remove, uint64_t *count)
{
	struct orphan_search search = { .store = store, .remove = remove };
	int error = disk_scan(store->dir->fd, bucket, check_for_orphan, &search);

	assert_unlocked(LOCK_STORE);
	if (error)
		note_leak(store);
	*count += search.count;
	return error;
}
