/*
 * In whose name calls are made on the backing mount.
 *
 * A server may give root fewer rights than its other users, as NFS does with root_squash. So when
 * larder runs as root on a remote mount, a call that is refused in one name is tried in the other:
 * the daemon's, and that of the user whom the calling thread serves. The kernel has already judged
 * that user by the modes and ACLs, so neither attempt gains the user anything.
 *
 * These functions concern the calling thread alone, and do not wait for the backing mount.
 */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

struct backing;

/* NFS sends a server no more than 16 groups. */
#define BACKING_MAX_GROUPS 32

/* A uid of 0 stands for the daemon itself. */
struct backing_user {
	uid_t uid;
	gid_t gid;
	pid_t thread; /* where to read the supplementary groups; 0 once they have been read */
	unsigned group_count;
	gid_t groups[BACKING_MAX_GROUPS];
};

/* Sets the user of the thread's later calls. */
void backing_set_user(const struct backing_user *user);
/* The user of the thread's calls. The result is valid until the next backing_set_user(). */
const struct backing_user *backing_user(void);
/*
 * Reads the supplementary groups of the thread's user now, if calls on `backing` need them, so that
 * a copy of backing_user() stays usable after the user's process has ended.
 */
void backing_complete_user(const struct backing *backing);
