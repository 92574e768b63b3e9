/* What the backing mount answers, with the pending changes laid over it. */
#include <larder/writeback/internal/state.h>

#include <fcntl.h>

static bool is_absence(int error)
{
	return error == -ENOENT || error == -ENOTDIR;
}

static bool covers(struct writeback *writeback, const char *path)
{
	struct walk walk = overlay_walk(writeback, path);

	return walk.hidden || !*walk.rest;
}

bool writeback_covers(struct writeback *writeback, const char *path)
{
	return writeback && guarded(writeback, covers(writeback, path));
}

bool writeback_is_ahead(struct writeback *writeback, const char *path)
{
	lock_acquire(&writeback->lock);
	struct walk walk = overlay_walk(writeback, path);
	bool is_ahead = !*walk.rest && (!inode_is_remote(walk.inode) ||
					(walk.inode->dirty & (BACKING_SET_MODE | DIRTY_OWNER)));

	lock_release(&writeback->lock);
	return is_ahead;
}

/* Attributes */

static void amend(const struct writeback_inode *inode, struct stat *attributes)
{
	const struct stat *own = &inode->attributes;

	if (inode_is_shown(inode))
		*attributes = *own;
	if ((attributes->st_mode ^ own->st_mode) & S_IFMT)
		return;
	if (inode->dirty & BACKING_SET_MODE)
		attributes->st_mode = own->st_mode;
	if (inode->dirty & BACKING_SET_UID)
		attributes->st_uid = own->st_uid;
	if (inode->dirty & BACKING_SET_GID)
		attributes->st_gid = own->st_gid;
	if (inode->dirty & BACKING_SET_ATIME)
		attributes->st_atim = own->st_atim;
}

void writeback_amend(struct writeback *writeback, const char *path, struct stat *attributes)
{
	if (!writeback)
		return;
	lock_acquire(&writeback->lock);
	struct walk walk = overlay_walk(writeback, path);

	if (!*walk.rest)
		amend(walk.inode, attributes);
	lock_release(&writeback->lock);
}

static int stat_routed(struct writeback *writeback, struct backing *backing, const char *path,
		       bool by_opening, struct stat *attributes)
{
	struct writeback_route route;
	struct backing_file *file = NULL;
	int error = writeback_route_take(writeback, path, &route);
	const struct backing_target target = { .path = route.path };

	if (!error)
		error = by_opening ? backing_open(backing, &target, O_RDONLY, &file, attributes)
				   : backing_stat(backing, &target, attributes);
	backing_file_put(file);
	writeback_route_release(&route);
	return error;
}

/*
 * A directory with pending changes below it stays, whatever has become of it on the backing mount,
 * or those changes could not be reached.
 */
static bool stands_in(const struct writeback_inode *inode, int error, const struct stat *found)
{
	if (error == -EHOSTDOWN || error == -ENODATA)
		return true;
	return inode->directory && (error ? is_absence(error) : !S_ISDIR(found->st_mode));
}

static int stat_overlaid(struct writeback *writeback, const char *path, bool by_opening,
			 struct stat *attributes)
{
	struct walk walk = overlay_walk(writeback, path);
	struct writeback_inode *inode = *walk.rest ? NULL : walk.inode;

	if (inode && inode_is_shown(inode)) {
		*attributes = inode->attributes;
		return 0;
	}

	/* A call would wait a moment for the outage to end, and the overlay has an answer. */
	if (inode && inode != writeback->root && backing_is_down(writeback->backing)) {
		*attributes = inode->attributes;
		return 0;
	}

	/* The mode may be sent while the backing mount gives the old one. */
	struct writeback_inode before = inode ? *inode : (struct writeback_inode){ 0 };
	int error = released(writeback, stat_routed(writeback, writeback->backing, path, by_opening,
						    attributes));

	if (!error && before.dirty) {
		before.directory = NULL;
		amend(&before, attributes);
	}
	walk = overlay_walk(writeback, path);
	if (walk.error)
		return walk.error;
	if (*walk.rest && (walk.hidden || error == -ENODATA))
		return strcspn(walk.rest, "/") > NAME_MAX ? -ENAMETOOLONG : -ENOENT;
	if (*walk.rest)
		return error;
	if (walk.inode != writeback->root && stands_in(walk.inode, error, attributes)) {
		*attributes = walk.inode->attributes;
		return 0;
	}
	if (!error)
		amend(walk.inode, attributes);
	return error;
}

int writeback_stat(struct writeback *writeback, struct backing *backing, const char *path,
		   bool by_opening, struct stat *attributes)
{
	if (!writeback)
		return stat_routed(NULL, backing, path, by_opening, attributes);
	return guarded(writeback, stat_overlaid(writeback, path, by_opening, attributes));
}

int writeback_open_file(struct writeback *writeback, struct backing *backing, const char *path,
			int flags, struct backing_file **file, struct stat *attributes)
{
	struct writeback_route route;
	int error = writeback_route_take(writeback, path, &route);

	if (!error)
		error = backing_open(backing, &(struct backing_target){ .path = route.path }, flags,
				     file, attributes);
	writeback_route_release(&route);
	if (!error)
		writeback_amend(writeback, path, attributes);
	if (!error && writeback_holds(attributes)) {
		backing_file_put(*file);
		*file = NULL;
		error = -ENODATA;
	}
	return error == -ENODATA && writeback ? -ESTALE : error;
}

/* Symlinks */

static int copy_link_text(struct writeback *writeback, const char *path, char **text)
{
	struct walk walk = overlay_walk(writeback, path);

	if (*walk.rest || !walk.inode->link_text)
		return -ENODATA;
	*text = strdup(walk.inode->link_text);
	return *text ? 0 : -ENOMEM;
}

int writeback_readlink(struct writeback *writeback, struct backing *backing, const char *path,
		       char **text)
{
	struct writeback_route route;
	int error =
		writeback ? guarded(writeback, copy_link_text(writeback, path, text)) : -ENODATA;

	if (error != -ENODATA)
		return error;
	error = writeback_route_take(writeback, path, &route)
			?: backing_readlink(backing, route.path, text);
	writeback_route_release(&route);
	return error == -ENODATA ? -EINVAL : error;
}

/* Listings */

static int compare_entries(const void *a, const void *b)
{
	return strcmp(((const struct backing_dirent *)a)->name,
		      ((const struct backing_dirent *)b)->name);
}

static struct backing_dirent describe_slot(const struct slot *slot)
{
	struct backing_dirent entry = { .name = strdup(slot->text) };
	const struct dentry *dentry = slot->dentries[LOCAL];

	if (dentry) {
		entry.attributes = dentry->inode->attributes;
		entry.has_attributes = inode_is_shown(dentry->inode);
	}
	return entry;
}

static int collect(struct writeback *writeback, const char *path, struct backing_listing *listing)
{
	struct walk walk = overlay_walk(writeback, path);
	const struct slot *slot;

	if (*walk.rest || !walk.inode->directory)
		return walk.error;

	size_t count = walk.inode->directory->unloaded.count;

	list_for_each(slot, &walk.inode->directory->slots, directory_link)
		count++;
	listing->entries = calloc(count + 1, sizeof(*listing->entries));
	if (!listing->entries)
		return -ENOMEM;
	list_for_each(slot, &walk.inode->directory->slots, directory_link) {
		listing->entries[listing->count] = describe_slot(slot);
		if (!listing->entries[listing->count++].name)
			return -ENOMEM;
	}
	return spill_list(writeback, walk.inode->directory, listing);
}

int writeback_entries(struct writeback *writeback, const char *path,
		      struct backing_listing *listing)
{
	*listing = (struct backing_listing){ 0 };

	int error = guarded(writeback, collect(writeback, path, listing));

	if (error)
		backing_listing_finish(listing);
	else if (listing->count)
		qsort(listing->entries, listing->count, sizeof(*listing->entries), compare_entries);
	return error;
}

static bool is_temporary(const char *name)
{
	size_t prefix = strlen(TEMPORARY_PREFIX);

	return strncmp(name, TEMPORARY_PREFIX, prefix) == 0 &&
	       strspn(name + prefix, "0123456789abcdef") == FILE_NAME_SIZE - 1 &&
	       strcmp(name + prefix + FILE_NAME_SIZE - 1, TEMPORARY_SUFFIX) == 0;
}

/* Moves the entries that show into `merged`, and leaves NULL in place of their names. */
static void merge(struct backing_listing *merged, struct backing_listing *ours,
		  struct backing_listing *theirs)
{
	for (size_t i = 0, j = 0; i < ours->count || j < theirs->count;) {
		int order = i == ours->count ? 1
			    : j == theirs->count
				    ? -1
				    : compare_entries(&ours->entries[i], &theirs->entries[j]);
		struct backing_dirent *entry = order > 0 ? &theirs->entries[j] : &ours->entries[i];

		i += order <= 0;
		j += order >= 0;
		if (order > 0 ? is_temporary(entry->name) : !entry->attributes.st_mode)
			continue;
		merged->entries[merged->count++] = *entry;
		entry->name = NULL;
	}
}

static int list_routed(struct writeback *writeback, struct backing *backing, const char *path,
		       size_t limit, struct backing_listing *listing)
{
	struct writeback_route route;
	int error = writeback_route_take(writeback, path, &route)
			    ?: backing_list(backing, route.path, limit, listing);

	writeback_route_release(&route);
	return error;
}

/* The overlay is read first, so that a name that is sent meanwhile is in one listing or both. */
int writeback_readdir(struct writeback *writeback, struct backing *backing, const char *path,
		      size_t limit, struct backing_listing *listing)
{
	struct backing_listing ours, theirs = { 0 };

	if (!writeback)
		return backing_list(backing, path, limit, listing);

	int error = writeback_entries(writeback, path, &ours);

	if (error)
		return error;
	error = ours.count > limit ? -E2BIG : list_routed(writeback, backing, path, limit, &theirs);
	if (error == -ENODATA || (is_absence(error) && ours.count))
		error = 0;
	if (!error) {
		*listing = (struct backing_listing){
			calloc(ours.count + theirs.count + 1, sizeof(*listing->entries)), 0
		};
		error = listing->entries ? 0 : -ENOMEM;
	}
	if (!error)
		merge(listing, &ours, &theirs);
	backing_listing_finish(&ours);
	backing_listing_finish(&theirs);
	return error;
}
