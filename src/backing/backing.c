/* Creating, configuring and destroying a struct backing. */
#include "private.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/backing/inherit.h>
#include <larder/base/mounts.h>

/* With a cache to serve from, a BACKING that hangs delays the start by no more than this. */
#define START_PATIENCE SECOND

static bool is_among(const char *type, const char *const types[])
{
	while (*types && strcmp(type, *types) != 0)
		types++;
	return *types;
}

#define IS_ONE_OF(type, ...) is_among(type, (const char *const[]){ __VA_ARGS__, NULL })

bool backing_is_nfs(const struct backing *backing)
{
	return IS_ONE_OF(backing->identity.type, "nfs", "nfs4");
}

static void set_identity(struct backing *backing, const struct backing_identity *identity)
{
	const char *type = identity->type;

	backing->identity = *identity;
	backing->fuse = traits_type_is_fuse(type);
	backing->smb = IS_ONE_OF(type, "cifs", "smb3");
	backing->remote =
		backing->fuse || backing->smb || backing_is_nfs(backing) ||
		IS_ONE_OF(type, "9p", "afs", "beegfs", "ceph", "gpfs", "lustre", "virtiofs");
	backing->stable_inodes =
		!backing->fuse && !backing->smb && !IS_ONE_OF(type, "vfat", "exfat");
	backing->on_disk = IS_ONE_OF(type, "btrfs", "ext4", "xfs");
	backing->may_fold_case = IS_ONE_OF(type, "bcachefs", "ext4", "f2fs", "tmpfs");
	user_init(backing);
	traits_init(&backing->traits, type);
}

void backing_get(struct backing *backing)
{
	backing->references++;
}

void backing_put(struct backing *backing)
{
	if (--backing->references)
		return;
	if (backing->covered_root >= 0)
		close(backing->covered_root);
	canaries_finish(&backing->canaries);
	free(backing->path);
	free(backing);
}

static struct backing *allocate(const struct backing_options *options)
{
	struct backing *backing = malloc(sizeof(*backing));

	if (!backing)
		return NULL;
	*backing = (struct backing){
		.path = strdup(options->path),
		.covered_root = options->resumes ? options->covered_root : -1,
		.references = 1,
		.lock = LOCK_INITIALIZER(LOCK_BACKING),
		.config = options->config,
		.changed = PTHREAD_COND_INITIALIZER,
	};
	pool_init(&backing->workers, &call_workers, backing, &backing->lock);
	list_init(&backing->queue);
	list_init(&backing->background_queue);
	list_init(&backing->closes);
	throttle_init(&backing->read_throttle, options->config.read_limit);
	throttle_init(&backing->write_throttle, options->config.write_limit);
	if (!backing->path) {
		free(backing);
		return NULL;
	}
	return backing;
}

static ssize_t open_plainly(struct call *call)
{
	return errno_result(open(call->backing->path, O_PATH | O_DIRECTORY | O_CLOEXEC));
}

/* Opening BACKING also sets off an automounter, so it comes before a look at the mount table. */
static int open_before_identified(struct backing *backing)
{
	struct call *call = call_create(backing, NULL, open_plainly);

	return call_finish(call);
}

static int identify(struct backing *backing)
{
	struct backing_identity identity;
	struct mount_info mount;
	int fd = open_before_identified(backing);

	if (fd < 0)
		return fd;

	int error = mounts_find(backing->path, &mount);

	close(fd);
	if (error)
		return error;
	memcpy(identity.type, mount.type, sizeof(identity.type));
	memcpy(identity.source, mount.source, sizeof(identity.source));
	memcpy(identity.point, mount.point, sizeof(identity.point));
	set_identity(backing, &identity);
	return 0;
}

static ssize_t open_identified(struct call *call)
{
	return health_open_root(call->backing);
}

/* Once larder covers BACKING, a descriptor taken beforehand is the only way in. */
static int hold_covered_root(struct backing *backing)
{
	int fd = call_finish(call_create(backing, NULL, open_identified));

	if (fd < 0)
		return fd;
	backing->covered_root = fd;
	return 0;
}

static int first_probe(struct backing *backing, bool known)
{
	lock_acquire(&backing->lock);
	int64_t timeout = backing->config.timeout;

	health_probe(backing, false);
	int error = health_await_probe(backing, known ? MIN(timeout, START_PATIENCE) : timeout);
	lock_release(&backing->lock);

	return known && error != -EXDEV ? 0 : error;
}

static int explain(const struct backing *backing, int error, struct problem *problem)
{
	const struct backing_identity *identity = &backing->identity;

	if (error == -EXDEV)
		return problem_set(problem, error,
				   "the cache was made for another BACKING: %s was then on %s (%s, "
				   "mounted at %s); mount that again",
				   backing->path, identity->source, identity->type,
				   identity->point);
	if (error == -EHOSTDOWN || error == -ETIMEDOUT)
		return problem_set(problem, error,
				   "BACKING %s does not answer; check that it is mounted and that "
				   "its server is up",
				   backing->path);
	return problem_set(problem, error,
			   "cannot use BACKING %s: %s; name a directory that you can read",
			   backing->path, strerror(-error));
}

int backing_create(const struct backing_options *options, struct backing **result,
		   struct problem *problem)
{
	struct backing *backing = allocate(options);
	int error = 0;

	assert_may_block();
	if (!backing)
		return problem_set(problem, -ENOMEM, "out of memory");
	if (options->known)
		set_identity(backing, options->known);
	else
		error = identify(backing);
	if (!error && options->covered && !options->resumes)
		error = hold_covered_root(backing);
	if (!error)
		error = first_probe(backing, options->known);
	if (error && !options->resumes) {
		explain(backing, error, problem);
		backing_destroy(backing);
		return error;
	}
	*result = backing;
	return 0;
}

void backing_destroy(struct backing *backing)
{
	assert_may_block();
	if (!backing)
		return;
	backing_await_closes(backing);
	lock_acquire(&backing->lock);
	backing->destroyed = true;
	pool_stop(&backing->workers);
	pthread_cond_broadcast(&backing->changed);
	lock_release(&backing->lock);
	backing_put(backing);
}

void backing_begin_shutdown(struct backing *backing)
{
	lock_acquire(&backing->lock);
	backing->shutdown_began = clock_monotonic();
	lock_release(&backing->lock);
}

void backing_configure(struct backing *backing, const struct config_backing *config)
{
	lock_acquire(&backing->lock);
	backing->config = *config;
	throttle_set_rate(&backing->read_throttle, config->read_limit);
	throttle_set_rate(&backing->write_throttle, config->write_limit);
	pool_wake(&backing->workers);
	lock_release(&backing->lock);
}

const struct backing_identity *backing_identity(const struct backing *backing)
{
	return &backing->identity;
}

int backing_covered_root(const struct backing *backing)
{
	return backing->covered_root;
}

bool backing_is_remote(const struct backing *backing)
{
	return backing->remote;
}

bool backing_has_stable_inodes(const struct backing *backing)
{
	return backing->stable_inodes;
}

bool backing_reads_in_order(const struct backing *backing)
{
	return traits_reads_in_order(&backing->traits);
}

bool backing_stamps_at_flush(const struct backing *backing)
{
	return backing->smb;
}
