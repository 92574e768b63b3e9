/* Whether the backing mount is there, is the right one, and answers. */
#include "private.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include <larder/base/log.h>
#include <larder/base/mounts.h>
#include <larder/base/thread.h>
#include <larder/base/wait.h>

/* Linux 6.8: unlike a plain mount id, never reused. Older kernels ignore it. */
#ifndef STATX_MNT_ID_UNIQUE
#define STATX_MNT_ID_UNIQUE 0x4000U
#endif

#define MAX_PROBERS    64
#define PROBE_INTERVAL (200 * MILLISECOND)
#define MAX_SHORT_WAIT (250 * MILLISECOND)
#define TIMED_LOOKUPS  4
#define SLOW_LOOKUP    MILLISECOND

/* What a probe has found. */
struct answer {
	struct backing_overview overview;
	bool from_server; /* the server itself is known to have answered */
};

struct probe {
	struct backing *backing;
	/* The backing's lock guards the fields below. */
	bool thorough; /* only an answer from the server itself will do */
	int64_t asked;
	int64_t mounts_checked;
	struct mount_key table_entry; /* what the mount table showed when the probe started */
};

/* Device names change between boots, so a local filesystem is known by mountpoint and type. */
static bool is_same_source(const char *known, const char *found)
{
	return strcmp(known, found) == 0 ||
	       (strncmp(known, "/dev/", 5) == 0 && strncmp(found, "/dev/", 5) == 0);
}

/* -EHOSTDOWN if BACKING is the bare directory under its mount, -EXDEV if it is another one. */
static int check_identity(const struct backing *backing, int root)
{
	const struct backing_identity *known = &backing->identity;
	struct mount_info found;
	struct statx status;
	int error = mounts_find(backing->path, &found);

	if (!error)
		error = errno_result(
			statx(root, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_MNT_ID, &status));
	if (error)
		return error;
	/* A mount or unmount happened between the open and the read of the mount table. */
	if ((status.stx_mask & STATX_MNT_ID) && status.stx_mnt_id != found.id)
		return -EHOSTDOWN;
	if (strlen(found.point) < strlen(known->point) || strcmp(found.type, "autofs") == 0)
		return -EHOSTDOWN;
	if (strcmp(found.point, known->point) != 0 || strcmp(found.type, known->type) != 0 ||
	    !is_same_source(known->source, found.source))
		return -EXDEV;
	return 0;
}

static bool mount_key_equal(struct mount_key a, struct mount_key b)
{
	return a.id == b.id && a.device == b.device;
}

/* Whatever is stuck on an earlier mount can no longer be waited for. */
static void adopt_mount(struct backing *backing, struct mount_key key)
{
	lock_acquire(&backing->lock);
	if (!mount_key_equal(backing->mount, key)) {
		/* A predecessor's files count as being on the first mount that is seen. */
		backing->mount_number += !mount_key_equal(backing->mount, (struct mount_key){ 0 });
		backing->mount = key;
		backing->abandoned_changes = 0;
		backing->closing -= backing->running_closes;
		backing->running_closes = 0;
		pool_wake(&backing->workers);
	}
	lock_release(&backing->lock);
}

static int read_mount_key(int root, struct mount_key *key)
{
	struct statx status;

	if (statx(root, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_MNT_ID | STATX_MNT_ID_UNIQUE,
		  &status) < 0)
		return -errno;
	*key = (struct mount_key){ status.stx_mnt_id,
				   makedev(status.stx_dev_major, status.stx_dev_minor) };
	return 0;
}

static bool is_known_key(struct backing *backing, struct mount_key key)
{
	lock_acquire(&backing->lock);
	bool known = mount_key_equal(backing->mount, key);
	lock_release(&backing->lock);
	return known;
}

bool health_is_known_mount(struct backing *backing, int root)
{
	struct mount_key key = { 0 };

	return read_mount_key(root, &key) == 0 && is_known_key(backing, key);
}

static int check_mount(struct backing *backing, int root)
{
	struct mount_key key = { 0 };
	int error = read_mount_key(root, &key);

	if (error || is_known_key(backing, key))
		return error;
	error = check_identity(backing, root);
	if (!error)
		adopt_mount(backing, key);
	return error;
}

/* BACKING is opened anew for each call: a descriptor held while idle would block its unmount. */
int health_open_root(struct backing *backing)
{
	assert_unlocked(LOCK_BACKING);
	if (backing->covered_root >= 0)
		return errno_result(fcntl(backing->covered_root, F_DUPFD_CLOEXEC, 0));

	int root = errno_result(open(backing->path, O_PATH | O_DIRECTORY | O_CLOEXEC));

	if (root < 0)
		return root;

	int error = check_mount(backing, root);

	if (error) {
		close(root);
		return error;
	}
	return root;
}

bool health_is_outage(int error)
{
	switch (-error) {
	case ECONNABORTED:
	case ECONNREFUSED:
	case ECONNRESET:
	case EHOSTDOWN:
	case EHOSTUNREACH:
	case ENETDOWN:
	case ENETUNREACH:
	case ENOTCONN:
	case ESHUTDOWN:
	case ETIMEDOUT:
		return true;
	default:
		return false;
	}
}

static const char *describe(int error)
{
	if (error == -ETIMEDOUT)
		return "no progress within backing.timeout";
	if (error == -EHOSTDOWN)
		return "its filesystem is not mounted";
	if (error == -EXDEV)
		return "another filesystem is in its place";
	return strerror(-error);
}

static void set_down(struct backing *backing, int error)
{
	assert_locked(&backing->lock);
	/* During start-up, backing_create() reports the failure, so it is not logged twice. */
	if (!backing->down && (backing->overview.asked || error == -EHOSTDOWN))
		log_warning("the backing mount %s is down: %s; larder will recover by itself",
			    backing->path, describe(error));
	backing->down = true;
}

void health_mark_down(struct backing *backing, int error)
{
	assert_locked(&backing->lock);
	set_down(backing, error);
	if (backing->identity.type[0])
		health_probe(backing, true);
}

static int look_up_new_name(int root)
{
	struct stat unused;
	char name[64];

	(void)snprintf(name, sizeof(name), ".larder-probe-%" PRIx64, (uint64_t)clock_wall());

	int error = errno_result(fstatat(root, name, &unused, AT_SYMLINK_NOFOLLOW));

	return error == -EIO || health_is_outage(error) ? error : 0;
}

/*
 * Most mounts must ask their server about a name never seen. rclone answers from a listing that it
 * has cached, so on mounts of its kind only a read counts, or lookups that are all too slow to have
 * come from a cache. A read is also preferred during a rename, which may hold the lock of `root`.
 */
static int ask_server(struct backing *backing, int root, struct answer *answer)
{
	bool trusts_lookups = backing->traits.lookups_reach_server;

	answer->from_server = true;
	if ((!trusts_lookups || backing->renames) && canary_read(backing))
		return 0;
	if (trusts_lookups)
		return look_up_new_name(root);
	answer->from_server = false;
	for (int i = 0; i < TIMED_LOOKUPS; i++) {
		int64_t start = clock_monotonic();
		int error = look_up_new_name(root);

		if (error || clock_monotonic() - start < SLOW_LOOKUP)
			return error;
	}
	answer->from_server = true;
	return 0;
}

static int look_at_root(struct backing *backing, bool thorough, struct answer *answer)
{
	int root = health_open_root(backing);

	if (root < 0)
		return root;

	int error = attributes_read(backing, root, "", 0, &answer->overview.root);

	if (!error)
		error = errno_result(fstatvfs(root, &answer->overview.space));
	if (error == -ENOSYS || error == -EOPNOTSUPP)
		error = 0;
	if (!error && thorough)
		error = ask_server(backing, root, answer);
	close(root);
	return error;
}

static void take_answer(struct backing *backing, int error, bool thorough,
			const struct answer *answer)
{
	assert_locked(&backing->lock);
	backing->probe_error = error;
	if (error) {
		if (!is_local_shortage(error))
			set_down(backing, error);
		return;
	}
	backing->overview = answer->overview;
	if (!thorough)
		return;
	if (answer->from_server)
		backing->last_server_answer = clock_monotonic();
	if (backing->down && !backing->abandoned_changes) {
		log_info("the backing mount %s is up again", backing->path);
		backing->down = false;
	}
}

/* Returns whether to ask again. */
static bool probe_once(struct probe *probe)
{
	struct backing *backing = probe->backing;
	struct answer answer = { .overview.asked = clock_monotonic() };
	bool thorough = probe->thorough || backing->down;

	if (!probe->asked)
		probe->asked = answer.overview.asked;
	lock_release(&backing->lock);
	int error = look_at_root(backing, thorough, &answer);
	lock_acquire(&backing->lock);

	if (backing->probe != probe || backing->destroyed)
		return false;
	take_answer(backing, error, thorough, &answer);
	probe->asked = 0;
	pthread_cond_broadcast(&backing->changed);
	if (!backing->down)
		return probe->thorough && !thorough;
	lock_wait_until(&backing->changed, &backing->lock, clock_monotonic() + PROBE_INTERVAL);
	return backing->probe == probe && !backing->destroyed;
}

static void *run_probe(void *argument)
{
	struct probe *probe = argument;
	struct backing *backing = probe->backing;

	lock_acquire(&backing->lock);
	while (probe_once(probe))
		continue;
	if (backing->probe == probe)
		backing->probe = NULL;
	backing->probers--;
	lock_release(&backing->lock);
	free(probe);
	backing_put(backing);
	return NULL;
}

static void start_probe(struct backing *backing, bool thorough, struct mount_key table_entry)
{
	struct probe *probe = backing->probers < MAX_PROBERS ? malloc(sizeof(*probe)) : NULL;

	if (!probe)
		return;
	*probe = (struct probe){ .backing = backing,
				 .thorough = thorough,
				 .asked = clock_monotonic(),
				 .table_entry = table_entry };
	if (thread_start(NULL, "larder-probe", run_probe, probe) < 0) {
		free(probe);
		return;
	}
	backing_get(backing);
	backing->probers++;
	backing->probe = probe;
}

/* A probe may be stuck for good on a mount that has since been detached and mounted anew. */
static void replace_stuck_probe(struct backing *backing)
{
	struct probe *probe = backing->probe;
	int64_t now = clock_monotonic();
	struct mount_info mount;

	if (!probe->asked || now - MAX(probe->asked, probe->mounts_checked) < PROBE_INTERVAL)
		return;
	probe->mounts_checked = now;
	if (backing->covered_root >= 0 || mounts_find(backing->path, &mount) < 0)
		return;

	struct mount_key table_entry = { mount.id, mount.device };

	if (!mount_key_equal(table_entry, probe->table_entry))
		start_probe(backing, true, table_entry);
}

void health_probe(struct backing *backing, bool thorough)
{
	assert_locked(&backing->lock);
	if (!backing->probe) {
		start_probe(backing, thorough, (struct mount_key){ 0 });
		return;
	}
	backing->probe->thorough |= thorough;
	if (backing->down)
		replace_stuck_probe(backing);
}

/* A probe that sleeps between two attempts has `asked` at 0, and its last result stands. */
int health_await_probe(struct backing *backing, int64_t patience)
{
	assert_locked(&backing->lock);
	if (!backing->probe)
		return -ENOMEM;

	int64_t asked = backing->probe->asked;

	while (asked && backing->probe && backing->probe->asked == asked) {
		int error = wait_until(&backing->changed, &backing->lock,
				       asked + MIN(patience, FOREVER - asked));

		if (error)
			return error;
	}
	return backing->probe_error;
}

static bool is_down(struct backing *backing)
{
	const struct probe *probe = backing->probe;

	assert_locked(&backing->lock);
	if (probe && probe->asked &&
	    clock_monotonic() - MAX(probe->asked, backing->last_answer) >= backing->config.timeout)
		set_down(backing, -ETIMEDOUT);
	if (backing->down)
		health_probe(backing, true);
	return backing->down;
}

/* A quarter of the timeout at most, so that a short backing.timeout is still kept. */
int64_t health_short_wait(const struct backing *backing)
{
	assert_locked(&backing->lock);
	return MIN(backing->config.timeout / 4, MAX_SHORT_WAIT);
}

/* A client waits briefly, so that a request made just as an outage ends does not fail. */
int health_await_up(struct backing *backing)
{
	assert_locked(&backing->lock);
	if (!is_down(backing))
		return 0;

	int64_t deadline = clock_monotonic() + health_short_wait(backing);

	while (backing->down && wait_has_client() &&
	       wait_until(&backing->changed, &backing->lock, deadline) == 0)
		continue;
	return backing->down ? -EHOSTDOWN : 0;
}

bool backing_is_down(struct backing *backing)
{
	lock_acquire(&backing->lock);
	bool down = is_down(backing);
	lock_release(&backing->lock);
	return down;
}

int64_t backing_poll_answer(struct backing *backing)
{
	lock_acquire(&backing->lock);
	int64_t answered = MAX(backing->last_answer, backing->last_server_answer);

	if (clock_monotonic() - answered > PROBE_INTERVAL)
		health_probe(backing, true);
	lock_release(&backing->lock);
	return answered;
}

bool backing_is_read_only(struct backing *backing)
{
	lock_acquire(&backing->lock);
	bool read_only = backing->overview.space.f_flag & ST_RDONLY;
	lock_release(&backing->lock);
	return read_only;
}

bool backing_overview(struct backing *backing, struct backing_overview *overview)
{
	int64_t now = clock_monotonic();
	bool answered = false;

	assert_may_block();
	lock_acquire(&backing->lock);
	/* A probe that was already under way may miss a change that the caller has just made. */
	for (int round = 0; round < 2 && !answered && !is_down(backing); round++) {
		health_probe(backing, false);
		if (health_await_probe(backing, health_short_wait(backing)) < 0)
			break;
		answered = backing->overview.asked >= now;
	}
	*overview = backing->overview;
	lock_release(&backing->lock);
	return answered;
}
