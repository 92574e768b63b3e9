/*
 * The overlay as the tree uses it: deferring changes, and asking the backing mount in a way that
 * shows them. writeback.h has the overview.
 *
 * A function that is marked "Blocks" may wait for the backing mount, the senders or the cache's
 * disk. The others at most append to the journal, and may be called under the tree lock.
 */
#pragma once

#include <larder/backing/backing.h>
#include <larder/base/version.h>
#include <larder/writeback/writeback.h>

/* A file in the overlay. */
struct writeback_inode;

/* In place of an error: nothing was changed, and the change must go to the backing mount itself. */
#define WRITEBACK_THROUGH (-4096)

/* Whether attributes are those of a file that the overlay holds whole. Its id is in st_ino. */
static inline bool writeback_holds(const struct stat *attributes)
{
	return !S_ISDIR(attributes->st_mode) && identity_of(attributes) == IDENTITY_PENDING;
}

/* The senders */

/* A file whose changes have all arrived, and that is about to leave the overlay. */
struct writeback_handover {
	struct writeback_inode *inode;
	const char *path;
	struct stat before;	  /* as the overlay has shown the file */
	const struct stat *after; /* as the backing mount has it; NULL if it has changed again */
	bool has_bytes;		  /* writeback_read() gives exactly the bytes of `after` */
	bool released;		  /* set by writeback_release() */
};

/* Upward calls, made on a sender's thread with no lock held. */
struct writeback_host {
	void *context;
	/* Calls writeback_release(), or leaves the file to be offered again. */
	void (*sent)(void *context, struct writeback_handover *handover);
	/* The path shows something else now, because of a conflict or a discard. */
	void (*changed)(void *context, const char *path);
};

/* Call this before any other function of this header. */
void writeback_connect(struct writeback *writeback, struct backing *backing,
		       const struct writeback_host *host);
/*
 * Takes the file out of the overlay, unless it has changed or has more users than `users`. Returns
 * whether it did. The bytes stay readable for as long as the file is attached or being handed over.
 */
bool writeback_release(struct writeback *writeback, struct writeback_handover *handover,
		       unsigned users);

/* Looking. With a NULL `writeback` these are the calls of backing.h. */

/* Where a path leads on the backing mount. No sender renames along it while it is held. */
struct writeback_route {
	const char *path;
	struct writeback *writeback;
	char *buffer;
	struct writeback_inode **inodes;
	size_t count;
	bool by_sender;
};

/* -ENOENT if the overlay hides the path, and -ENODATA if the file has not been sent. Blocks. */
int writeback_route_take(struct writeback *writeback, const char *path,
			 struct writeback_route *route);
/* Also accepts a route that is all zero, or that could not be taken. */
void writeback_route_release(struct writeback_route *route);

/* Whether the overlay has anything to say about the path. False for a NULL `writeback`. */
bool writeback_covers(struct writeback *writeback, const char *path);
/* Whether the backing mount cannot judge access: it lacks the file, or its mode or owner. */
bool writeback_is_ahead(struct writeback *writeback, const char *path);
/* Applies the path's pending attributes to what the backing mount gave. Accepts NULL. */
void writeback_amend(struct writeback *writeback, const char *path, struct stat *attributes);
/* `by_opening` gets past the attribute cache of sshfs. Blocks. */
int writeback_stat(struct writeback *writeback, struct backing *backing, const char *path,
		   bool by_opening, struct stat *attributes);
/* Opens a file that the overlay does not hold. Blocks. */
int writeback_open_file(struct writeback *writeback, struct backing *backing, const char *path,
			int flags, struct backing_file **file, struct stat *attributes);
/* Blocks. */
int writeback_readdir(struct writeback *writeback, struct backing *backing, const char *path,
		      size_t limit, struct backing_listing *listing);
/* Only the overlay's own entries of a directory. One that was removed has an st_mode of 0. */
int writeback_entries(struct writeback *writeback, const char *path,
		      struct backing_listing *listing);
/* Blocks. */
int writeback_readlink(struct writeback *writeback, struct backing *backing, const char *path,
		       char **text);
/* Applies the path's pending xattrs to a packed list, which it replaces. Returns the length. */
ssize_t writeback_amend_xattrs(struct writeback *writeback, const char *path, char **packed,
			       size_t length);

/* Changing */

/* A name, with what the tree knows of it. The overlay updates the attributes in place. */
struct writeback_name {
	const char *path;
	struct stat *file; /* what the name leads to, or NULL; its version is the change's base */
	uint64_t digest;   /* the XXH3 of the file's bytes if its mtime is racy, or else 0 */
	struct stat **directories; /* from the parent up to the root */
	size_t depth;
};

/* Notes that the backing mount ignores case, so that any spelling selects a pending change. */
void writeback_ignore_case(struct writeback *writeback);
/* Whether changes to the path are deferred at all. False for a NULL `writeback`. */
bool writeback_defers(struct writeback *writeback, const char *path);

/*
 * Each of these returns WRITEBACK_THROUGH if it cannot defer the change. After -EIO the change
 * shows, but may not survive the daemon.
 */
int writeback_make(struct writeback *writeback, const struct writeback_name *name,
		   const struct backing_creation *what, struct stat *attributes);
int writeback_link(struct writeback *writeback, const struct writeback_name *existing,
		   const struct writeback_name *name);
/* The caller has seen that a directory is empty. */
int writeback_remove(struct writeback *writeback, const struct writeback_name *name);
int writeback_rename(struct writeback *writeback, const struct writeback_name *from,
		     const struct writeback_name *to, bool exchange);
/* Sets anything but the size. */
int writeback_setattr(struct writeback *writeback, const struct writeback_name *name,
		      const struct stat *values, unsigned which);
/* Moves the times of a directory in which a change to a name has gone through. */
void writeback_touch_directory(struct writeback *writeback, const char *path);
/* A NULL `value` removes the xattr. */
int writeback_setxattr(struct writeback *writeback, const struct writeback_name *name,
		       const char *key, const void *value, size_t size);

/*
 * Sends what a change that goes through to `path` depends on: the directories above it, and all
 * that is pending at it or, with `deep`, below it. Accepts NULL. Blocks.
 */
int writeback_settle(struct writeback *writeback, const char *path, bool deep);
/* Whether the overlay has nothing at the path, and it has the same parent on both sides. */
bool writeback_is_settled(struct writeback *writeback, const char *path);

/* The bytes of regular files */

/* Becomes a user of the file that writeback_holds(). NULL if it has left the overlay. */
struct writeback_inode *writeback_attach(struct writeback *writeback, uint64_t id);
/* Accepts NULL. */
void writeback_detach(struct writeback *writeback, struct writeback_inode *inode);
/* A file that is open for writing is held back, so that nobody sees it half written. */
void writeback_set_writing(struct writeback *writeback, struct writeback_inode *inode, bool open);
void writeback_attributes(struct writeback *writeback, struct writeback_inode *inode,
			  struct stat *attributes);
/* Sets anything but the size, on a file that may have no name. */
int writeback_set_attributes(struct writeback *writeback, struct writeback_inode *inode,
			     const struct stat *values, unsigned which);

/* The bytes that an edit of a file on the backing mount starts from. */
struct writeback_seed {
	uint64_t size; /* the first so many bytes are kept */
	ssize_t (*read)(void *context, void *buffer, size_t count, uint64_t offset);
	void *context;
	uint64_t id; /* set by writeback_seed_store() */
};

/* Copies the bytes into the overlay. Follow it with writeback_edit() or the drop. Blocks. */
int writeback_seed_store(struct writeback *writeback, struct writeback_seed *seed);
void writeback_seed_drop(struct writeback *writeback, const struct writeback_seed *seed);
/*
 * Makes the overlay hold the file, cut to the seed's size if `truncates`, and attaches to it. The
 * seed is used up whatever the result.
 */
int writeback_edit(struct writeback *writeback, const struct writeback_name *name,
		   const struct writeback_seed *seed, bool truncates,
		   struct writeback_inode **inode);

/* These block on the cache's disk. After -ENOSPC, call writeback_await_room() and try again. */
ssize_t writeback_read(struct writeback *writeback, struct writeback_inode *inode, void *buffer,
		       size_t count, uint64_t offset);
ssize_t writeback_write(struct writeback *writeback, struct writeback_inode *inode,
			const void *bytes, size_t count, uint64_t offset);
int writeback_resize(struct writeback *writeback, struct writeback_inode *inode, uint64_t size);
int writeback_zero(struct writeback *writeback, struct writeback_inode *inode, uint64_t offset,
		   uint64_t count);
/*
 * Waits while sending makes room for `count` bytes, or until the file `id` has been handed over and
 * can be written through. -ENOSPC once sending makes no room. Blocks.
 */
int writeback_await_room(struct writeback *writeback, uint64_t id, uint64_t count);
/* Whether other machines may append to the file, and a send would let our append go through. */
bool writeback_is_shared(struct writeback *writeback, struct writeback_inode *inode);

/* Makes all names and attributes durable, and the bytes of `inode` unless that is NULL. Blocks. */
int writeback_fsync(struct writeback *writeback, struct writeback_inode *inode);
/* Makes the bytes of a file durable if it is to replace one that was synced. Blocks. */
int writeback_fsync_successor(struct writeback *writeback, uint64_t old_id, uint64_t new_id);
/* Whether fsync must also wait for the backing mount. */
bool writeback_fsync_sends(struct writeback *writeback);
/* Sends the changes so far of the file that writeback_holds(), and waits for them. Blocks. */
int writeback_send(struct writeback *writeback, uint64_t id);
