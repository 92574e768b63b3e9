/*
 * A FUSE mount of a tree: the kernel protocol and nothing else.
 *
 * A struct session serves one mount. Its workers read requests from the kernel, call the tree and
 * reply. Its notifier thread tells the kernel to invalidate what the tree has found to be out of
 * date.
 *
 * Invariants:
 * - Up to a bound on their number, one worker is always idle, so hits are answered however many
 *   misses are stuck.
 * - A worker holds neither the tree lock nor the store lock between two requests.
 * - An invalidation that may wait for a client is sent only by the notifier, with no lock held.
 * - All opens of one inode share one I/O mode: passthrough or the page cache.
 *
 * The session's threads use SIGUSR2 among themselves, and take no other signal.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include <larder/base/problem.h>
#include <larder/tree/tree.h>

struct fuse_session;
struct node;
struct session;

#define SESSION_XATTR_PREFIX "user.larder."

/* The callbacks of a session's owner. They run on any thread, and may wait only briefly. */
struct session_host {
	void *context;
	/*
	 * Lists the full names of larder's own xattrs on the root, each ending in a NUL. Returns
	 * the length of `*names`, which the session frees.
	 */
	ssize_t (*list_xattrs)(void *context, char **names);
	/*
	 * Reads one of larder's own xattrs. `name` comes without the prefix, and `node` is NULL for
	 * the root. Returns the length of `*value`, which the session frees, or -ENODATA.
	 */
	ssize_t (*get_xattr)(void *context, struct node *node, const char *name, uid_t caller,
			     char **value);
	/* The filesystem was unmounted from outside, or the kernel ended the connection. */
	void (*ended)(void *context);
};

struct session_options {
	const char *mountpoint; /* absolute */
	const char *source;	/* shown in /proc/mounts, where the type is fuse.larder */
	/*
	 * Comma-separated options for the kernel and libfuse (ro, allow_other, ...), or "". The
	 * mount is nosuid and nodev unless they say otherwise.
	 */
	const char *mount_options;
	/* Have the kernel enforce modes and ACLs. Required when other users may enter. */
	bool check_permissions;
	/* Try kernel passthrough. Only for a read-only tree. */
	bool passthrough;
	/* The predecessor has crashed by itself, perhaps because of a request. */
	bool follows_fault;
	struct session_host host;
};

/* Returns 0 if libfuse accepts `mount_options`. It mounts nothing. */
int session_check_options(const char *mount_options, struct problem *problem);

/* For the supervisor: mounts, and returns a descriptor of the connection for the caller to close.
 */
int session_mount(const struct session_options *options, struct fuse_session **mount,
		  struct problem *problem);
/* Ends the connection, and detaches the mount if it is still there. */
void session_unmount(struct fuse_session *mount);

/*
 * Takes `device`, which is the connection, and returns once the kernel is being answered. A
 * successor must have called ops_resume().
 */
int session_create(struct tree *tree, struct takeover *takeover, int device,
		   const struct session_options *options, struct session **session,
		   struct problem *problem);
/* Waits for the requests in progress. */
void session_destroy(struct session *session);

/*
 * The steps before an exit that a successor follows. The first holds back new changes for good, and
 * waits for those under way. It returns 1 if some are still running, and -EBUSY if it has given up
 * and the session goes on. The second lets no further request be read.
 */
int session_stop_changes(struct session *session);
void session_stop_reading(struct session *session);

/* How many opens have used kernel passthrough. */
uint64_t session_passthrough_opens(const struct session *session);

/* Waits, for a few seconds at most, until the kernel has heard of the changes found so far. */
void session_await_notices(struct session *session);
