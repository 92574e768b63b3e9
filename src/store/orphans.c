/* Finding the files that no record speaks of. */
#include "private.h"

struct orphan_search {
	struct store *store;
	bool remove;
	uint64_t count;
};

/* A new database gives the old serials out again, to copies that get no bytes until the sweep ends.
 */
static bool may_have_file(const struct store *store, uint64_t bytes)
{
	return bytes || store->survey.done;
}

static bool is_accounted_for(struct store *store, const struct disk_file *file)
{
	struct holding holding;
	const struct copy *copy;
	int error = index_peek(store, file->id, &holding);

	if (error && error != -ENOENT) {
		store->space.leaked = true;
		return true;
	}
	if (!error && holding.serial == file->serial && may_have_file(store, holding.bytes))
		return true;
	/* Since its survey, this mount has kept track of every file that it made. */
	if (store->keeper.started && store->survey.done &&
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

static void judge_file(void *context, const struct disk_file *file)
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

int orphans_on_shelf(struct store *store, unsigned shelf, bool remove, uint64_t *count)
{
	struct orphan_search search = { .store = store, .remove = remove };
	int error = disk_scan(store->dir->fd, shelf, judge_file, &search);

	if (error)
		note_leak(store);
	*count += search.count;
	return error;
}
