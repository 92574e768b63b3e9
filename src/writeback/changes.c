/* Deferring changes to names. Each is made in RAM and committed before the lock is released. */
#include <larder/writeback/internal/state.h>

#include <unistd.h>

#include <larder/base/glob.h>

#define BLOCK_SIZE_OF_STAT 512

struct timespec changes_now(void)
{
	int64_t now = clock_wall();

	return (struct timespec){ now / SECOND, now % SECOND };
}

struct timespec changes_round(const struct writeback *writeback, struct timespec time)
{
	time.tv_nsec -= time.tv_nsec % writeback->time_unit;
	return time;
}

struct version changes_version(const struct writeback *writeback, const struct stat *attributes)
{
	bool has_inode =
		writeback->stable_inodes || (identity_of(attributes) & IDENTITY_SERVER_INODE);

	/* Where inode numbers are made up, the ctime is usually made up too. */
	return (struct version){
		.size = attributes->st_size,
		.mtime = attributes->st_mtim,
		.ctime = writeback->stable_inodes ? attributes->st_ctim : (struct timespec){ 0 },
		.inode = has_inode ? attributes->st_ino : 0,
	};
}

void changes_note_user(struct writeback_inode *inode)
{
	const struct backing_user *user = backing_user();

	if (!user->uid || geteuid() != 0)
		return;
	if (!inode->user)
		inode->user = malloc(sizeof(*inode->user));
	if (!inode->user)
		return;
	*inode->user = *user;
	inode->user->thread = 0;
}

bool writeback_defers(struct writeback *writeback, const char *path)
{
	return writeback && writeback->access == WRITEBACK_CREATE &&
	       !guarded(writeback, glob_matches(writeback->config.through, path));
}

void writeback_ignore_case(struct writeback *writeback)
{
	guarded(writeback, writeback->ignores_case = true);
}

/* Bringing what the tree knows into the overlay */

static int add_inode(struct writeback *writeback, struct slot *slot, const struct stat *attributes,
		     bool remote, struct writeback_inode **result)
{
	if (writeback->inodes.count + writeback->spill.count >= MAX_INODES)
		return WRITEBACK_THROUGH;

	struct writeback_inode *inode = slot ? inode_new(writeback, 0, attributes) : NULL;
	struct dentry *dentry = inode ? dentry_new(inode) : NULL;
	const struct backing_user *user = backing_user();

	if (!dentry)
		return -ENOMEM;
	inode->base = changes_version(writeback, attributes);
	inode->creation_mode = attributes->st_mode;
	inode->owner = user->uid ? (struct backing_owner){ user->uid, user->gid, 0 }
				 : (struct backing_owner){ geteuid(), getegid(), 0 };
	dentry_set(writeback, dentry, LOCAL, slot);
	if (remote)
		dentry_set(writeback, dentry, REMOTE, slot);
	*result = inode;
	return 0;
}

/* Finds the inode in a slot that the tree has seen `known` in. -ESTALE if they disagree. */
static int adopt(struct writeback *writeback, struct slot *slot, const struct stat *known,
		 struct writeback_inode **inode)
{
	if (!slot)
		return -ENOMEM;
	if (!slot->dentries[LOCAL]) {
		if (slot->dentries[REMOTE] || slot->dentries[AIM] ||
		    !inode_is_remote(slot->directory) || writeback_holds(known))
			return -ESTALE;
		return add_inode(writeback, slot, known, true, inode);
	}
	*inode = slot->dentries[LOCAL]->inode;
	if (((*inode)->attributes.st_mode ^ known->st_mode) & S_IFMT)
		return -ESTALE;
	if ((*inode)->flags & HELD)
		return writeback_holds(known) && known->st_ino == (*inode)->id ? 0 : -ESTALE;
	return writeback_holds(known) ? -ESTALE : 0;
}

static void refresh_directory(struct writeback_inode *directory, const struct stat *known)
{
	if (!inode_is_shown(directory))
		directory->attributes = *known;
}

/* The slot of a name that is not the root. Its directories are brought into the overlay. */
static int find_slot(struct writeback *writeback, const struct writeback_name *name,
		     struct slot **slot)
{
	struct writeback_inode *directory = writeback->root;
	const char *text = name->path;

	assert(name->depth);
	for (size_t level = name->depth - 1;; level--) {
		size_t length = strcspn(text, "/");

		refresh_directory(directory, name->directories[level]);
		*slot = slot_get(writeback, directory, text, length);
		if (!level)
			return *slot ? 0 : -ENOMEM;

		int error = adopt(writeback, *slot, name->directories[level - 1], &directory);

		if (error)
			return error;
		text += length + 1;
	}
}

/*
 * A file whose bytes the overlay does not hold may have been changed on the backing mount since it
 * was last here. The next change starts from what the client has seen.
 */
static void refresh_base(const struct writeback *writeback, struct writeback_inode *inode,
			 const struct writeback_name *name)
{
	struct version known = changes_version(writeback, name->file);
	struct version shown = changes_version(writeback, &inode->attributes);

	if (!version_equal(&known, &shown)) {
		inode->attributes = *name->file;
		inode->base = known;
		free(inode->found);
		inode->found = NULL;
	}
	inode->base_digest = name->digest;
}

static int adopt_file(struct writeback *writeback, const struct writeback_name *name,
		      struct slot **slot, struct writeback_inode **inode)
{
	int error = find_slot(writeback, name, slot) ?: adopt(writeback, *slot, name->file, inode);

	if (error)
		return error;
	if ((*inode)->directory)
		refresh_directory(*inode, name->file);
	else if (!((*inode)->flags & HELD))
		refresh_base(writeback, *inode, name);
	return 0;
}

static int begin(struct writeback *writeback, bool frees)
{
	return records_prepare(writeback, frees) ? WRITEBACK_THROUGH : 0;
}

int changes_begin(struct writeback *writeback, const struct writeback_name *name,
		  struct writeback_inode **inode)
{
	struct slot *slot;
	int error = begin(writeback, false);

	if (error)
		return error;
	if (name->depth)
		return adopt_file(writeback, name, &slot, inode);
	*inode = writeback->root;
	refresh_directory(*inode, name->file);
	return 0;
}

int changes_finish(struct writeback *writeback, int error)
{
	int failure = records_commit(writeback);

	return error ? error : failure;
}

/* Names */

static void change_directory(struct writeback *writeback, const struct slot *slot,
			     const struct writeback_name *name, int subdirectories)
{
	struct stat *attributes = &slot->directory->attributes;

	attributes->st_ctim = changes_now();
	attributes->st_mtim = changes_round(writeback, attributes->st_ctim);
	/* A count of 1 means that the filesystem does not count subdirectories. */
	if (attributes->st_nlink > 1 && (subdirectories > 0 || attributes->st_nlink > 2))
		attributes->st_nlink += subdirectories;
	*name->directories[0] = *attributes;
	/* A directory that is ours alone keeps the mtime that it has shown. */
	if (slot->directory->flags & MADE)
		inode_change(writeback, slot->directory, BACKING_SET_MTIME);
	else
		inode_touch(writeback, slot->directory);
}

/* Without HELD the version must stay the one that the tree's copy has. */
static void change_name(struct writeback *writeback, struct writeback_inode *inode, int links,
			const struct writeback_name *name)
{
	changes_note_user(inode);
	inode->renamed = true;
	inode_change(writeback, inode, 0);
	if (!(inode->flags & HELD))
		return;
	inode->attributes.st_ctim = changes_now();
	name->file->st_ctim = inode->attributes.st_ctim;
	inode->attributes.st_nlink += links;
}

static struct stat describe_new(const struct stat *parent, const struct backing_creation *what)
{
	bool inherits = parent->st_mode & S_ISGID;
	bool is_root = geteuid() == 0;
	struct stat attributes = {
		.st_mode = what->mode & ~what->owner.umask,
		.st_nlink = 1,
		.st_uid = is_root ? what->owner.uid : geteuid(),
		.st_gid = is_root ? what->owner.gid : getegid(),
		.st_ctim = changes_now(),
	};

	if (inherits)
		attributes.st_gid = parent->st_gid;
	if (what->link_text) {
		attributes.st_mode = S_IFLNK | ACCESSPERMS;
		attributes.st_size = (off_t)strlen(what->link_text);
	} else if (S_ISDIR(what->mode)) {
		attributes.st_mode |= inherits ? S_ISGID : 0;
		attributes.st_nlink = MIN(parent->st_nlink, 2);
		attributes.st_size = 4 * KIB;
		attributes.st_blocks = attributes.st_size / BLOCK_SIZE_OF_STAT;
	}
	identity_set(&attributes, S_ISDIR(what->mode) ? identity_of(parent) : IDENTITY_PENDING);
	return attributes;
}

static int make(struct writeback *writeback, const struct writeback_name *name,
		const struct backing_creation *what, struct stat *attributes)
{
	struct writeback_inode *inode;
	struct slot *slot;
	int error = begin(writeback, false) ?: find_slot(writeback, name, &slot);

	if (error)
		return error;
	if (slot->dentries[LOCAL])
		return -EEXIST;

	char *link_text = what->link_text ? strdup(what->link_text) : NULL;

	*attributes = describe_new(&slot->directory->attributes, what);
	attributes->st_atim = attributes->st_mtim = changes_round(writeback, attributes->st_ctim);
	error = what->link_text && !link_text
			? -ENOMEM
			: add_inode(writeback, slot, attributes, false, &inode);
	if (error) {
		free(link_text);
		return error;
	}
	attributes->st_ino = inode->attributes.st_ino = inode->file_id = inode->id;
	inode->base = (struct version){ 0 };
	inode->link_text = link_text;
	inode->flags = inode->directory ? MADE : MADE | HELD;
	inode->creation_mode = what->mode;
	inode->owner = what->owner;
	/* A directory is made writable, and gets its own mode once its entries have been sent. */
	if (inode->directory && (attributes->st_mode & S_IRWXU) != S_IRWXU)
		inode->chosen = BACKING_SET_MODE;
	changes_note_user(inode);
	inode_change(writeback, inode, inode->chosen | (inode->directory ? BACKING_SET_MTIME : 0));
	change_directory(writeback, slot, name, inode->directory != NULL);
	return 0;
}

int writeback_make(struct writeback *writeback, const struct writeback_name *name,
		   const struct backing_creation *what, struct stat *attributes)
{
	assert(S_ISREG(what->mode) || S_ISDIR(what->mode) || S_ISLNK(what->mode));
	return guarded(writeback,
		       changes_finish(writeback, make(writeback, name, what, attributes)));
}

static int make_link(struct writeback *writeback, const struct writeback_name *existing,
		     const struct writeback_name *name)
{
	struct writeback_inode *inode;
	struct slot *slot;
	int error = changes_begin(writeback, existing, &inode) ?: find_slot(writeback, name, &slot);

	if (error)
		return error;
	if (slot->dentries[LOCAL])
		return -EEXIST;
	if (!(inode->flags & HELD) || inode_count_dentries(inode) >= MAX_DENTRIES)
		return WRITEBACK_THROUGH;

	struct dentry *dentry = dentry_new(inode);

	if (!dentry)
		return -ENOMEM;
	dentry_set(writeback, dentry, LOCAL, slot);
	change_name(writeback, inode, 1, existing);
	*existing->file = inode->attributes;
	change_directory(writeback, slot, name, 0);
	return 0;
}

int writeback_link(struct writeback *writeback, const struct writeback_name *existing,
		   const struct writeback_name *name)
{
	return guarded(writeback, changes_finish(writeback, make_link(writeback, existing, name)));
}

static bool has_entries(const struct writeback_inode *inode)
{
	return inode->directory && inode->directory->local_count;
}

static void unlink_slot(struct writeback *writeback, struct slot *slot,
			const struct writeback_name *name)
{
	struct writeback_inode *inode = slot->dentries[LOCAL]->inode;

	dentry_set(writeback, slot->dentries[LOCAL], LOCAL, NULL);
	change_name(writeback, inode, -1, name);
	change_directory(writeback, slot, name, inode->directory ? -1 : 0);
}

static int remove_name(struct writeback *writeback, const struct writeback_name *name)
{
	struct writeback_inode *inode;
	struct slot *slot;
	int error = begin(writeback, true) ?: adopt_file(writeback, name, &slot, &inode);

	if (error)
		return error;
	if (has_entries(inode))
		return -ENOTEMPTY;
	unlink_slot(writeback, slot, name);
	return 0;
}

int writeback_remove(struct writeback *writeback, const struct writeback_name *name)
{
	return guarded(writeback, changes_finish(writeback, remove_name(writeback, name)));
}

/* Puts a dentry that has left the slot `from` into the slot `to`. */
static void arrive(struct writeback *writeback, struct dentry *dentry, const struct slot *from,
		   struct slot *to, const struct writeback_name *const names[2])
{
	int subdirectories = dentry->inode->directory != NULL;

	dentry_set(writeback, dentry, LOCAL, to);
	change_name(writeback, dentry->inode, 0, names[0]);
	change_directory(writeback, from, names[0], -subdirectories);
	change_directory(writeback, to, names[1], subdirectories);
}

static int move(struct writeback *writeback, const struct writeback_name *from,
		const struct writeback_name *to, bool exchange)
{
	struct writeback_inode *inode, *other = NULL;
	struct slot *source, *target;
	int error = begin(writeback, false) ?: adopt_file(writeback, from, &source, &inode);

	if (!error)
		error = to->file ? adopt_file(writeback, to, &target, &other)
				 : find_slot(writeback, to, &target);
	if (error || inode == other)
		return error;
	if (!other && (exchange || target->dentries[LOCAL]))
		return -ESTALE;
	if (other && !exchange && has_entries(other))
		return -ENOTEMPTY;

	struct dentry *moved = source->dentries[LOCAL];

	dentry_set(writeback, moved, LOCAL, NULL);
	if (other && exchange) {
		arrive(writeback, target->dentries[LOCAL], target, source,
		       (const struct writeback_name *[]){ to, from });
	} else if (other) {
		/* A sync that waits for the old file must now wait for the one that replaces it. */
		if (other->since && (!inode->since || other->since < inode->since)) {
			inode->since = other->since;
			inode->first_changed = other->first_changed;
		}
		unlink_slot(writeback, target, to);
	}
	arrive(writeback, moved, source, target, (const struct writeback_name *[]){ from, to });
	return 0;
}

int writeback_rename(struct writeback *writeback, const struct writeback_name *from,
		     const struct writeback_name *to, bool exchange)
{
	return guarded(writeback, changes_finish(writeback, move(writeback, from, to, exchange)));
}

bool writeback_release(struct writeback *writeback, struct writeback_handover *handover,
		       unsigned users)
{
	struct writeback_inode *inode = handover->inode;
	struct dentry *dentry;

	lock_acquire(&writeback->lock);
	struct walk walk = overlay_walk(writeback, handover->path);

	handover->released = walk.inode == inode && !*walk.rest && !inode_has_work(inode) &&
			     !inode->writes && inode->users <= users &&
			     !(inode->flags & HELD) == !writeback_holds(&handover->before);
	if (handover->released) {
		list_for_each(dentry, &inode->dentries, link)
			dentry_forget(writeback, dentry);
		records_commit(writeback);
	}
	lock_release(&writeback->lock);
	return handover->released;
}
