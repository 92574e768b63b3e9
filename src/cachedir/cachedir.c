#include <larder/cachedir/cachedir.h>

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/path.h>
#include <larder/base/seam.h>
#include <larder/base/util.h>

#include "cachedir_format.h"

#define CLEAN_FILE "clean"

/* A process that was just unmounted or killed needs a moment to show it. */
#define LOCK_GRACE	 (2 * SECOND)
#define CLOSING_PATIENCE (120 * SECOND)
#define LOCK_RETRY_US	 10000

#define DATA_DEPTH_MAX 3

/* As mkdir -p. */
static int create_directories(char *path, unsigned *created)
{
	char *slash = strrchr(path, '/');
	int error = mkdir(path, 0700) == 0 ? 0 : -errno;

	if (error == -ENOENT && slash && slash != path) {
		*slash = '\0';
		error = create_directories(path, created);
		*slash = '/';
		if (!error && mkdir(path, 0700) != 0)
			error = -errno;
	}
	*created += !error;
	return error == -EEXIST ? 0 : error;
}

static void remove_created(struct cachedir *dir)
{
	for (; dir->created > 0; dir->created--) {
		rmdir(dir->path);
		path_to_parent(dir->path);
	}
}

/* The lock is a flock(). A record lock, which does not interfere with it, means "closing". */
static bool is_closing(const struct cachedir *dir)
{
	struct flock lock = { .l_type = F_WRLCK };

	return fcntl(dir->fd, F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
}

void cachedir_announce_close(struct cachedir *dir)
{
	if (dir)
		fcntl(dir->fd, F_OFD_SETLK, &(struct flock){ .l_type = F_RDLCK });
}

static int await_lock(const struct cachedir *dir, int fd)
{
	int64_t start = clock_monotonic(), deadline = start + LOCK_GRACE;

	while (flock(fd, LOCK_EX | LOCK_NB) != 0) {
		int64_t now = clock_monotonic();

		if (errno != EWOULDBLOCK)
			return -errno;
		if (is_closing(dir) && now < start + CLOSING_PATIENCE)
			deadline = now + LOCK_GRACE;
		if (now > deadline)
			return -EBUSY;
		usleep(LOCK_RETRY_US);
	}
	return 0;
}

/* Unless `shared` is NULL, it gets a duplicate of the lock. */
static int take_lock(struct cachedir *dir, int *shared)
{
	int fd = openat(dir->fd, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC);

	if (fd < 0)
		return -errno;

	int error = await_lock(dir, fd);

	if (!error && shared && (*shared = fcntl(fd, F_DUPFD_CLOEXEC, 0)) < 0)
		error = -errno;
	if (error)
		close(fd);
	else
		lock_holder_take(&dir->lock, fd);
	return error;
}

static int open_locked(struct cachedir *dir, bool create, int *shared, struct problem *problem)
{
	int error = create ? create_directories(dir->path, &dir->created) : 0;

	if (error)
		return problem_set(problem, error, "cannot create the cache directory %s: %s",
				   dir->path, strerror(-error));
	dir->fd = open(dir->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	error = dir->fd < 0 ? -errno : take_lock(dir, shared);
	if (error == -EBUSY) {
		dir->created = 0;
		return problem_set(problem, error,
				   "the cache directory %s is in use by another larder", dir->path);
	}
	if (error)
		return problem_set(problem, error, "cannot open the cache directory %s: %s",
				   dir->path, strerror(-error));
	return 0;
}

static bool is_one_of(const char *name, const char *first, const char *second)
{
	return strcmp(name, first) == 0 || strcmp(name, second) == 0;
}

/*
 * Looks for anything that a new cache could harm: -ENOTEMPTY and its name, if there is any. What
 * is left of a cache once all its files have been deleted does not count.
 */
static int find_foreign(int parent, const char *name, int depth, char found[NAME_MAX + 1])
{
	int fd = openat(parent, name, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC), error = 0;
	DIR *stream = fd < 0 ? NULL : fdopendir(fd);

	if (!stream) {
		error = -errno;
		if (fd >= 0)
			close(fd);
		return error;
	}
	while (!error) {
		struct dirent *entry;
		bool may_be_ours;

		errno = 0;
		entry = readdir(stream);
		if (!entry) {
			error = -errno;
			break;
		}
		name = entry->d_name;
		if (is_one_of(name, ".", "..") ||
		    (depth == 0 && is_one_of(name, "lost+found", CACHEDIR_FORMAT_DRAFT)))
			continue;
		may_be_ours = depth == 0 ? is_one_of(name, "db", "data") : depth < DATA_DEPTH_MAX;
		if (!may_be_ours || find_foreign(fd, name, depth + 1, found) != 0) {
			snprintf(found, NAME_MAX + 1, "%s", name);
			error = -ENOTEMPTY;
		}
	}
	closedir(stream);
	return error;
}

const char *cachedir_disposal_advice(const struct cachedir *dir)
{
	if (faccessat(dir->fd, CACHEDIR_PENDING, F_OK, 0) != 0 && errno == ENOENT)
		return "or delete this one, which loses only the cached copies";
	return "and keep this one, which may hold unsent changes (see 'larder pending')";
}

static int refuse_contents(const struct cachedir *dir, int error, const char *foreign,
			   struct problem *problem)
{
	switch (error) {
	case -ENOMSG:
	case -ENOTEMPTY:
		return problem_set(problem, -ENOTEMPTY,
				   "%s is not empty and is not a larder cache (it holds '%s'); "
				   "name a new or empty directory as the cache",
				   dir->path, foreign);
	case -EPROTONOSUPPORT:
		return problem_set(problem, error,
				   "the cache in %s has the format of a newer larder; "
				   "upgrade larder, or use another cache directory",
				   dir->path);
	case -EBADMSG:
		return problem_set(problem, error,
				   "%s/format is damaged; use another cache directory, %s",
				   dir->path, cachedir_disposal_advice(dir));
	default:
		return problem_set(problem, error, "cannot read the cache directory %s: %s",
				   dir->path, strerror(-error));
	}
}

static int check_contents(struct cachedir *dir, const char *backing, struct problem *problem)
{
	char foreign[NAME_MAX + 1] = "format";
	int error = cachedir_format_read(dir);

	dir->recorded = !error;
	if (!backing && (error == -ENOENT || error == -ENOMSG))
		return problem_set(problem, -ENOENT, "%s is not a larder cache", dir->path);
	if (error == -ENOENT)
		error = find_foreign(dir->fd, ".", 0, foreign);
	if (error)
		return refuse_contents(dir, error, foreign, problem);
	if (!dir->recorded)
		snprintf(dir->backing, sizeof(dir->backing), "%s", backing);
	else if (backing && strcmp(backing, dir->backing) != 0)
		return problem_set(problem, -EXDEV,
				   "the cache in %s was made for another BACKING, %s, not for %s; "
				   "use another cache directory, %s",
				   dir->path, dir->backing, backing, cachedir_disposal_advice(dir));
	return 0;
}

/* Whoever can write in the cache decides what the mount's users read. */
static int make_private(const struct cachedir *dir, struct problem *problem)
{
	struct stat status;
	int error = fstat(dir->fd, &status) == 0 ? 0 : -errno;

	if (!error && status.st_uid != geteuid())
		return problem_set(problem, -EPERM,
				   "the cache directory %s belongs to another user (uid %u); "
				   "name one of your own, or one that does not exist yet",
				   dir->path, status.st_uid);
	if (!error && (status.st_mode & 0777) != 0700 && fchmod(dir->fd, 0700) != 0)
		error = -errno;
	if (error)
		return problem_set(problem, error, "cannot make the cache directory %s private: %s",
				   dir->path, strerror(-error));
	return 0;
}

static int create(const char *path, struct cachedir **dir, struct problem *problem)
{
	if (strlen(path) >= PATH_MAX)
		return problem_set(problem, -ENAMETOOLONG,
				   "the cache directory's path is too long");
	*dir = calloc(1, sizeof(**dir));
	if (!*dir)
		return problem_set(problem, -ENOMEM, "out of memory");
	(*dir)->fd = -1;
	snprintf((*dir)->path, sizeof((*dir)->path), "%s", path);
	return 0;
}

int cachedir_open_shared(const char *path, const char *backing, int *lock, struct cachedir **dir,
			 struct problem *problem)
{
	struct cachedir *new = NULL;
	int shared = -1;
	int error = create(path, &new, problem);

	if (!new)
		return error;
	error = open_locked(new, backing != NULL, lock ? &shared : NULL, problem);
	if (!error)
		error = check_contents(new, backing, problem);
	if (!error && backing)
		error = make_private(new, problem);
	if (error) {
		if (shared >= 0)
			close(shared);
		cachedir_close(new);
		return error;
	}
	if (lock)
		*lock = shared;
	*dir = new;
	return 0;
}

int cachedir_open(const char *path, const char *backing, struct cachedir **dir,
		  struct problem *problem)
{
	return cachedir_open_shared(path, backing, NULL, dir, problem);
}

/* The database is opened by its path, which must not lead to another mount's cache by now. */
static bool is_same_directory(int first, int second)
{
	struct stat one, other;

	return fstat(first, &one) == 0 && fstat(second, &other) == 0 &&
	       one.st_dev == other.st_dev && one.st_ino == other.st_ino;
}

int cachedir_reopen(const char *path, int lock, struct cachedir **dir, struct problem *problem)
{
	struct cachedir *new = NULL;
	int error = create(path, &new, problem);

	if (!new) {
		close(lock);
		return error;
	}
	new->fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (is_same_directory(new->fd, lock))
		error = check_contents(new, NULL, problem);
	else
		error = problem_set(problem, -ESTALE,
				    "the cache directory %s has been moved or deleted", path);
	lock_holder_take(&new->lock, lock);
	if (error)
		cachedir_close(new);
	else
		*dir = new;
	return error;
}

void cachedir_close(struct cachedir *dir)
{
	if (!dir)
		return;
	if (!dir->recorded)
		remove_created(dir);
	lock_holder_release(&dir->lock);
	if (dir->fd >= 0)
		close(dir->fd);
	free(dir);
}

int cachedir_record(struct cachedir *dir, const struct backing_identity *identity)
{
	struct statvfs space;
	int error = seam_fault(SEAM_CACHE);

	if (error)
		return error;
	if (fstatvfs(dir->fd, &space) != 0)
		return -errno;
	dir->identity = *identity;
	dir->default_size = MAX(space.f_bavail * space.f_frsize / 2 / MIB, 1) * MIB;
	error = cachedir_format_write(dir);
	dir->recorded = !error;
	return error;
}

int cachedir_migrate(struct cachedir *dir)
{
	int error = dir->outdated ? seam_fault(SEAM_CACHE) ?: cachedir_format_write(dir) : 0;

	dir->outdated = error;
	return error;
}

int cachedir_mark_pending(struct cachedir *dir, bool has_pending)
{
	if (dir->has_pending == has_pending)
		return 0;
	dir->has_pending = has_pending;

	int error = seam_fault(SEAM_PENDING) ?: cachedir_format_write(dir);

	if (error)
		dir->has_pending = !has_pending;
	return error;
}

int cachedir_mark_in_use(struct cachedir *dir)
{
	int error = seam_fault(SEAM_CACHE);
	bool was_clean;

	if (error)
		return error;
	was_clean = unlinkat(dir->fd, CLEAN_FILE, 0) == 0;
	if (!was_clean && errno != ENOENT)
		return -errno;
	/* Even if it was gone: the process that removed it may have died before its own sync. */
	return fsync(dir->fd) == 0 ? was_clean : -errno;
}

int cachedir_mark_clean(struct cachedir *dir)
{
	int fd, error = seam_fault(SEAM_CACHE);

	if (error)
		return error;
	if (syncfs(dir->fd) != 0)
		return -errno;
	fd = openat(dir->fd, CLEAN_FILE, O_WRONLY | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
	if (fd < 0)
		return -errno;
	close(fd);
	return fsync(dir->fd) == 0 ? 0 : -errno;
}
