/* Opening the overlay, mending it after a crash, starting and stopping it, and closing it. */
#include <larder/writeback/internal/state.h>

#include <dirent.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#define LOST_DIRECTORY "lost"
#define BOOT_FILE      "boot"
#define BOOT_ID_SIZE   36
#define MAX_SENDERS    24
#define SMB_TIME_UNIT  100

static struct writeback *create(struct cachedir *dir, enum writeback_access access)
{
	const struct stat root = { .st_mode = S_IFDIR | 0755, .st_nlink = 1 };
	struct writeback *writeback = malloc(sizeof(*writeback));

	if (!writeback)
		return NULL;
	*writeback = (struct writeback){
		.dir = dir,
		.fd = -1,
		.access = access,
		.lock = LOCK_INITIALIZER(LOCK_WRITEBACK),
		.progress = PTHREAD_COND_INITIALIZER,
		.timer_wake = PTHREAD_COND_INITIALIZER,
		.journal = { .fd = -1, .synced = PTHREAD_COND_INITIALIZER },
		/* The tree remembers ids, so a new journal must not give those of an old one again.
		 */
		.next_id = MAX(clock_wall(), ROOT_ID + 1),
		.changes = 1,
		.spill = { .fd = -1 },
		.max_pending = UINT64_MAX,
		.max_senders = 1,
		.time_unit = 1,
	};

	struct list *const lists[] = {
		&writeback->all,      &writeback->touched,	     &writeback->spare_slots,
		&writeback->trash,    &writeback->resting,	     &writeback->writing,
		&writeback->retrying, &writeback->refused,	     &writeback->turns,
		&writeback->idle,     &writeback->spill.directories,
	};

	for (size_t i = 0; i < ARRAY_SIZE(lists); i++)
		list_init(lists[i]);
	if (table_init(&writeback->inodes) == 0 && table_init(&writeback->slots) == 0)
		writeback->root = guarded(writeback, inode_new(writeback, ROOT_ID, &root));
	if (writeback->root)
		return writeback;
	table_finish(&writeback->inodes);
	table_finish(&writeback->slots);
	free(writeback);
	return NULL;
}

static void free_slot(struct table_link *link, void *context)
{
	free(container_of(link, struct slot, link));
}

static void free_inodes(struct writeback *writeback)
{
	struct writeback_inode *inode;
	struct writeback_inode *next;

	/* A directory that is no longer listed may still be the queue of an inode that is. */
	list_for_each(inode, &writeback->all, all_link) {
		list_init(&inode->touched_link);
		list_init(&inode->waiters);
		if (inode->stage == READY)
			inode_put(writeback, inode->queue);
	}
	list_for_each_safe(inode, next, &writeback->all, all_link) {
		struct dentry *dentry;
		struct dentry *spare;

		list_for_each_safe(dentry, spare, &inode->dentries, link)
			free(dentry);
		list_init(&inode->dentries);
		inode_unlist(writeback, inode);
	}
}

static void destroy(struct writeback *writeback)
{
	lock_acquire(&writeback->lock);
	free_inodes(writeback);
	lock_release(&writeback->lock);
	table_visit(&writeback->slots, free_slot, NULL);
	table_finish(&writeback->slots);
	table_finish(&writeback->inodes);
	spill_finish(writeback);
	if (writeback->journal.fd >= 0)
		close(writeback->journal.fd);
	if (writeback->fd >= 0)
		close(writeback->fd);
	free(writeback->frame.bytes);
	free(writeback);
}

/* The files in pending/ */

typedef int file_visitor(struct writeback *writeback, const char *name, uint64_t file_id,
			 void *context);

static int visit_files(struct writeback *writeback, file_visitor *visit, void *context)
{
	int fd = errno_result(openat(writeback->fd, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC));
	DIR *stream = fd < 0 ? NULL : fdopendir(fd);
	int error = 0;

	if (!stream) {
		if (fd >= 0)
			close(fd);
		return fd < 0 ? fd : -ENOMEM;
	}
	while (!error) {
		errno = 0;
		const struct dirent *entry = readdir(stream);

		if (!entry) {
			error = -errno;
			break;
		}
		if (strlen(entry->d_name) == FILE_NAME_SIZE - 1 &&
		    strspn(entry->d_name, "0123456789abcdef") == FILE_NAME_SIZE - 1)
			error = visit(writeback, entry->d_name, strtoull(entry->d_name, NULL, 16),
				      context);
	}
	closedir(stream);
	return error;
}

struct file_ids {
	uint64_t *ids; /* sorted */
	size_t count;
};

static int compare_ids(const void *a, const void *b)
{
	return *(const uint64_t *)a < *(const uint64_t *)b
		       ? -1
		       : *(const uint64_t *)a > *(const uint64_t *)b;
}

/* Keeps bytes that will not be sent, in case somebody misses them. */
static int set_aside(const struct writeback *writeback, const char *name)
{
	char path[sizeof(LOST_DIRECTORY) + FILE_NAME_SIZE];

	snprintf(path, sizeof(path), LOST_DIRECTORY "/%s", name);
	mkdirat(writeback->dir->fd, LOST_DIRECTORY, 0700);
	return errno_result(renameat(writeback->fd, name, writeback->dir->fd, path));
}

static int remove_if_orphan(struct writeback *writeback, const char *name, uint64_t file_id,
			    void *context)
{
	const struct file_ids *used = context;

	if (bsearch(&file_id, used->ids, used->count, sizeof(file_id), compare_ids))
		return 0;
	if (writeback->was_torn && set_aside(writeback, name) == 0)
		return 0;
	return seam_fault(SEAM_PENDING) ?: errno_result(unlinkat(writeback->fd, name, 0));
}

/* The journal must be durable, and no inode unloaded. */
int orphans_remove(struct writeback *writeback)
{
	struct file_ids used = { calloc(3 * writeback->inodes.count, sizeof(uint64_t)), 0 };
	const struct writeback_inode *inode;

	if (!used.ids)
		return -ENOMEM;
	list_for_each(inode, &writeback->all, all_link) {
		if (inode->flags & HAS_FILE)
			used.ids[used.count++] = inode->file_id;
		if (inode->undo_id)
			used.ids[used.count++] = inode->undo_id;
		if (inode->superseded)
			used.ids[used.count++] = inode->superseded->file_id;
	}
	qsort(used.ids, used.count, sizeof(uint64_t), compare_ids);

	int error = visit_files(writeback, remove_if_orphan, &used);

	free(used.ids);
	writeback->was_torn = false;
	return error;
}

static int refuse_file(struct writeback *writeback, const char *name, uint64_t file_id,
		       void *context)
{
	return -EUCLEAN;
}

/* Recovery */

static bool read_boot_id(int directory, const char *path, char id[BOOT_ID_SIZE])
{
	int fd = openat(directory, path, O_RDONLY | O_NOFOLLOW | O_CLOEXEC);
	bool found = fd >= 0 && read(fd, id, BOOT_ID_SIZE) == BOOT_ID_SIZE;

	if (fd >= 0)
		close(fd);
	return found;
}

static bool read_present_boot_id(char id[BOOT_ID_SIZE])
{
	return read_boot_id(AT_FDCWD, "/proc/sys/kernel/random/boot_id", id);
}

/* Whether the machine has run ever since pending/ was last written, so that no write is lost. */
static bool is_same_boot(const struct writeback *writeback)
{
	char present[BOOT_ID_SIZE], noted[BOOT_ID_SIZE];

	return read_present_boot_id(present) && read_boot_id(writeback->fd, BOOT_FILE, noted) &&
	       memcmp(present, noted, BOOT_ID_SIZE) == 0;
}

/* The file is not synced, since its loss shows a restart too. Returns whether it was written. */
static bool note_boot(const struct writeback *writeback)
{
	const int flags = O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC;
	char id[BOOT_ID_SIZE];
	int fd = read_present_boot_id(id) ? openat(writeback->fd, BOOT_FILE, flags, 0600) : -1;
	bool written = fd >= 0 && write(fd, id, BOOT_ID_SIZE) == BOOT_ID_SIZE;

	if (fd >= 0)
		close(fd);
	return written;
}

static bool replaces_a_file(const struct writeback_inode *inode)
{
	const struct dentry *dentry;

	list_for_each(dentry, &inode->dentries, link)
		if (dentry->slots[LOCAL] && dentry->slots[LOCAL]->dentries[REMOTE])
			return true;
	return inode_is_remote(inode);
}

/* Goes back to the bytes that the backing mount has, and keeps a new name or mode. */
static void drop_bytes(struct writeback_inode *inode)
{
	inode->flags &= ~(HELD | HAS_FILE | FILE_SYNCED | UPDATING);
	inode->dirty &= ~(DIRTY_BYTES | DIRTY_TIMES);
	inode->attributes.st_size = (off_t)inode->base.size;
	inode->attributes.st_mtim = inode->base.mtime;
	identity_set(&inode->attributes, 0);
	edits_reset(&inode->edits, 0);
}

/*
 * A power cut has lost the end of a file. It stays as short as a local file would, unless that
 * would put bytes that nobody synced in place of a whole file on the backing mount. A staged file
 * is whole, and may have been published.
 */
static void mend_torn(struct writeback *writeback, struct writeback_inode *inode, uint64_t size)
{
	const struct slot *slot = inode_slot(inode, LOCAL);
	const struct dentry *aiming = inode_dentry(inode, AIM);
	bool arrived = inode_is_remote(inode) && !(inode->dirty & DIRTY_BYTES);
	bool is_whole_there = replaces_a_file(inode) || (aiming && aiming->staged);
	bool gives_up =
		arrived || (is_whole_there && !(inode->flags & (FSYNCED | UPDATING | PARTIAL)));
	char *path = slot && !arrived ? slot_path(slot, LOCAL) : NULL;

	if (path)
		log_warning("a crash has lost writes to %s that were not synced; %s", path,
			    gives_up ? "the file stays as the backing mount has it"
				     : "what is left of the file is sent");
	free(path);
	writeback->mended = true;
	if (gives_up && inode_is_remote(inode) && inode_count_dentries(inode) == 1) {
		drop_bytes(inode);
		return;
	}
	inode->attributes.st_size = (off_t)size;
	inode->dirty |= DIRTY_BYTES;
	edits_truncate(&inode->edits, size);
	if (gives_up)
		discard_torn(writeback, inode);
}

/* A file that was being saved when the machine stopped may lack any of its writes. */
static void mend_rewritten(struct writeback *writeback, struct writeback_inode *inode)
{
	char name[FILE_NAME_SIZE];

	if (!inode_is_remote(inode) || !inode_dentry(inode, LOCAL) ||
	    (inode->flags & (UPDATING | PARTIAL)))
		return;
	data_name(name, inode->file_id);
	if (inode->attributes.st_size && writeback->access != WRITEBACK_READ &&
	    set_aside(writeback, name) == 0)
		log_warning("what is left of an interrupted save is in %s/" LOST_DIRECTORY "/%s",
			    writeback->dir->path, name);
	inode->flags &= ~(HAS_FILE | FILE_SYNCED);
	mend_torn(writeback, inode, 0);
}

static int check_file(struct writeback *writeback, struct writeback_inode *inode)
{
	char name[FILE_NAME_SIZE];
	struct stat file = { 0 };

	data_name(name, inode->file_id);

	int error = errno_result(fstatat(writeback->fd, name, &file, AT_SYMLINK_NOFOLLOW));

	if (error && error != -ENOENT)
		return error;
	/* A file that was synced cannot have been lost by a crash. Its change is refused. */
	if (error && (inode->flags & FILE_SYNCED) && inode->attributes.st_size &&
	    inode_has_work(inode))
		return 0;
	if (error)
		inode->flags &= ~(HAS_FILE | FILE_SYNCED);
	/* The unreadable tail of the journal may have told of these bytes. */
	if (writeback->was_torn && file.st_size > inode->attributes.st_size &&
	    !inode_is_remote(inode)) {
		inode->attributes.st_size = file.st_size;
		inode->dirty |= DIRTY_BYTES;
		writeback->mended = true;
	}
	if (file.st_size < inode->attributes.st_size)
		mend_torn(writeback, inode, file.st_size);
	inode->stored =
		inode->flags & HAS_FILE ? MIN(inode->attributes.st_size, file.st_blocks * 512) : 0;
	writeback->stored += inode->stored;
	if (file.st_size <= inode->attributes.st_size || writeback->access == WRITEBACK_READ)
		return 0;

	int fd = data_open(writeback, inode->file_id, O_WRONLY);

	error = fd < 0 ? fd : errno_result(ftruncate(fd, inode->attributes.st_size));
	if (fd >= 0)
		close(fd);
	return error;
}

static int recover(struct writeback *writeback)
{
	struct writeback_inode *inode;
	int error = 0;

	writeback->fsynced_changes = writeback->changes;
	writeback->files_made = 1;
	writeback->knows_boot = is_same_boot(writeback);
	list_for_each(inode, &writeback->all, all_link) {
		inode->recovered = true;
		if (inode_dentry(inode, LOCAL))
			inode->flags &= ~DISCARDED;
		if ((inode->flags & REWRITING) && !writeback->knows_boot)
			mend_rewritten(writeback, inode);
		/* A predecessor's client may still be writing. */
		if (!writeback->dir->predecessor || !writeback->knows_boot)
			inode->flags &= ~REWRITING;
		if (!error && (inode->flags & HAS_FILE))
			error = check_file(writeback, inode);
	}
	return error ? error : records_commit(writeback);
}

static int read_journal(struct writeback *writeback, uint64_t *end)
{
	int fd = errno_result(
		openat(writeback->fd, JOURNAL_FILE, O_RDONLY | O_NOFOLLOW | O_CLOEXEC));
	struct stat file;

	/* Without a journal, files with bytes mean that it has been lost. */
	if (fd < 0)
		return fd == -ENOENT ? visit_files(writeback, refuse_file, NULL) : fd;

	int error = errno_result(fstat(fd, &file));
	char *bytes = error ? NULL : malloc(file.st_size + 1);

	if (!error)
		error = bytes ? data_read(fd, bytes, file.st_size, 0) : -ENOMEM;
	close(fd);
	if (!error)
		error = records_load(writeback, bytes, file.st_size, end);
	free(bytes);
	writeback->was_torn = !error && *end < (uint64_t)file.st_size;
	if (writeback->was_torn && writeback->access != WRITEBACK_READ)
		log_warning("the end of %s/" CACHEDIR_PENDING "/" JOURNAL_FILE
			    " is unreadable, as after a power cut, and is cut off; bytes of files "
			    "that it may have named go to %s/" LOST_DIRECTORY,
			    writeback->dir->path, writeback->dir->path);
	return error;
}

static int open_directory(struct writeback *writeback)
{
	struct cachedir *dir = writeback->dir;

	if (writeback->access == WRITEBACK_CREATE &&
	    ((mkdirat(dir->fd, CACHEDIR_PENDING, 0700) != 0 && errno != EEXIST) ||
	     fsync(dir->fd) != 0))
		return -errno;
	writeback->fd = errno_result(
		openat(dir->fd, CACHEDIR_PENDING, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC));
	writeback->journal.directory = writeback->fd;
	return MIN(writeback->fd, 0);
}

/* An orphan may have the bytes of a removed file that a predecessor's client still has open. */
static int remove_unless_open(struct writeback *writeback)
{
	return writeback->dir->predecessor ? 0 : orphans_remove(writeback);
}

/* On a full disk the old journal goes on. If it cannot, nothing is sent until there is room. */
static int begin_writing(struct writeback *writeback, uint64_t length)
{
	int error = cachedir_mark_pending(writeback->dir, true) ?: records_rewrite(writeback);

	if (error != -ENOSPC && error != -EDQUOT)
		return error ? error : remove_unless_open(writeback);
	if (!writeback->dir->has_pending)
		return error;
	writeback->journal.broken =
		writeback->mended || journal_resume(&writeback->journal, length) < 0;
	return writeback->journal.broken ? 0 : remove_unless_open(writeback);
}

static int explain(const struct writeback *writeback, int error, uint64_t damage,
		   struct problem *problem)
{
	const char *path = writeback->dir->path;

	if (error == -EUCLEAN)
		return problem_set(problem, error,
				   "the journal of unsent changes, %s/" CACHEDIR_PENDING
				   "/" JOURNAL_FILE ", is missing or damaged at byte %" PRIu64
				   ", and nothing has been touched; the other files in that "
				   "directory have the unsent bytes, so move it to a safe place "
				   "before you mount again",
				   path, damage);
	if (error == -EPROTONOSUPPORT)
		return problem_set(problem, error,
				   "the unsent changes in %s are from a newer larder; mount the "
				   "cache with that one to send them",
				   path);
	return problem_set(problem, error,
			   "cannot use the unsent changes in %s/" CACHEDIR_PENDING ": %s", path,
			   strerror(-error));
}

int writeback_open(struct cachedir *dir, enum writeback_access access, struct writeback **result,
		   struct problem *problem)
{
	struct writeback *writeback = create(dir, access);
	uint64_t end = 0;

	*result = NULL;
	if (!writeback)
		return problem_set(problem, -ENOMEM, "out of memory");

	int error = open_directory(writeback);

	if (error == -ENOENT && access != WRITEBACK_CREATE) {
		destroy(writeback);
		return 0;
	}
	lock_acquire(&writeback->lock);
	if (!error)
		error = read_journal(writeback, &end) ?: recover(writeback);
	if (!error && access != WRITEBACK_READ)
		error = begin_writing(writeback, end);
	if (!error && access != WRITEBACK_READ && !writeback->journal.broken)
		writeback->knows_boot = writeback->knows_boot || note_boot(writeback);
	lock_release(&writeback->lock);
	if (!error) {
		*result = writeback;
		return 0;
	}
	explain(writeback, error, end, problem);
	destroy(writeback);
	return error;
}

static bool has_work(const struct writeback *writeback)
{
	const struct writeback_inode *inode;

	list_for_each(inode, &writeback->all, all_link)
		if (inode_has_work(inode))
			return true;
	return writeback->spill.count;
}

/* Files that were sent but not handed over go too. The tree finds that they have left. */
static int remove_all(struct writeback *writeback)
{
	struct writeback_inode *inode;
	struct dentry *dentry;

	list_for_each(inode, &writeback->all, all_link)
		list_for_each(dentry, &inode->dentries, link)
			if (!inode->directory)
				dentry_forget(writeback, dentry);

	int error = records_sync(writeback) ?: orphans_remove(writeback);

	unlinkat(writeback->fd, JOURNAL_DRAFT, 0);
	unlinkat(writeback->fd, BOOT_FILE, 0);
	return error ?: errno_result(fsync(writeback->fd))
		     ?: errno_result(unlinkat(writeback->fd, JOURNAL_FILE, 0))
		     ?: errno_result(unlinkat(writeback->dir->fd, CACHEDIR_PENDING, AT_REMOVEDIR))
		     ?: cachedir_mark_pending(writeback->dir, false);
}

static int finish_writing(struct writeback *writeback)
{
	if (!has_work(writeback))
		return remove_all(writeback);

	int error = errno_result(syncfs(writeback->fd));

	/* The frames that were appended will do, if there is no room for a rewrite. */
	if (!error && records_rewrite(writeback) < 0)
		error = records_sync(writeback);
	/* The files of unloaded inodes would pass for orphans, so those are left to the next mount.
	 */
	return error || writeback->spill.count ? error : orphans_remove(writeback);
}

void writeback_close(struct writeback *writeback)
{
	if (!writeback)
		return;
	assert(!writeback->running);

	int error = writeback->access == WRITEBACK_READ
			    ? 0
			    : guarded(writeback, finish_writing(writeback));

	if (error)
		log_warning("cannot tidy up %s/" CACHEDIR_PENDING ": %s; the next mount does that",
			    writeback->dir->path, strerror(-error));
	destroy(writeback);
}

/* Running */

void writeback_configure(struct writeback *writeback, const struct config *config,
			 uint64_t capacity)
{
	if (!writeback)
		return;
	lock_acquire(&writeback->lock);
	writeback->config = config->write;
	writeback->max_pending =
		config->write.max_pending ? config->write.max_pending : capacity / 2;
	writeback->max_senders = MAX(MIN(config->backing.concurrency * 3 / 4, MAX_SENDERS), 1);
	schedule_wake_timer(writeback, 0);
	lock_release(&writeback->lock);
}

void writeback_connect(struct writeback *writeback, struct backing *backing,
		       const struct writeback_host *host)
{
	const char *type = backing_identity(backing)->type;

	lock_acquire(&writeback->lock);
	writeback->backing = backing;
	writeback->host = *host;
	writeback->stable_inodes = backing_has_stable_inodes(backing);
	writeback->writes_whole_files = strcmp(type, "fuse.rclone") == 0;
	writeback->renames_copy = writeback->writes_whole_files || strcmp(type, "fuse.s3fs") == 0;
	if (strcmp(type, "fuse.sshfs") == 0)
		writeback->time_unit = SECOND;
	else if (backing_stamps_at_flush(backing))
		writeback->time_unit = SMB_TIME_UNIT;
	lock_release(&writeback->lock);
}

void writeback_stop(struct writeback *writeback)
{
	if (!writeback || !guarded(writeback, writeback->running))
		return;
	lock_acquire(&writeback->lock);
	writeback->stopping = true;
	pthread_cond_broadcast(&writeback->progress);
	pthread_cond_signal(&writeback->timer_wake);
	pool_drain(&writeback->senders);
	released(writeback, pthread_join(writeback->timer, NULL));
	data_empty_trash(writeback);
	writeback->running = false;
	lock_release(&writeback->lock);
}

void writeback_stats(struct writeback *writeback, struct writeback_stats *stats)
{
	*stats = writeback ? guarded(writeback, writeback->stats) : (struct writeback_stats){ 0 };
}
