/*
 * A FUSE mount of a tree: the kernel protocol and nothing else.
 *
 * The session's threads use SIGUSR2 among themselves, and take no other signal.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include <larder/base/problem.h>
#include <larder/tree/tree.h>

struct node;
struct session;

#define SESSION_XATTR_PREFIX "user.larder."

/* What a session asks of its owner. Called on any thread, and must not wait for more than a moment.
 */
struct session_host {
	void *context;
	/*
	 * larder's own xattrs. Both give a buffer that the session frees, and return its length:
	 * the root's full names, each ending in a NUL; or the value of `name`, which comes without
	 * the prefix (-ENODATA if there is none). `node` is NULL for the root.
	 */
	ssize_t (*list_xattrs)(void *context, char **names);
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
	struct session_host host;
};

/* Whether libfuse takes these as `mount_options`. */
int session_check_options(const char *mount_options, struct problem *problem);

/* Mounts, and returns once the kernel is being answered. */
int session_create(struct tree *tree, const struct session_options *options,
		   struct session **session, struct problem *problem);
/* Detaches the mount if it is still there, and waits for the requests in progress. */
void session_destroy(struct session *session);

uint64_t session_passthrough_opens(const struct session *session);

/* Waits, for a few seconds at most, until the kernel has heard of the changes found so far. */
void session_await_notices(struct session *session);
