/* The operations on open files. Locks are left to the kernel. */
#include "private.h"

#include <unistd.h>

#include "logging.h"

static struct opening opening_for(fuse_req_t request, const struct fuse_file_info *file)
{
	pid_t thread = fuse_req_ctx(request)->pid;

	return (struct opening){ .flags = file->flags,
				 .thread = thread,
				 .parent = client_parent(thread),
				 .user = fuse_req_ctx(request)->uid };
}

static void describe_opening(struct fuse_file_info *file, struct saved_handle *saved,
			     const struct opening *opening)
{
	file->fh = handles_publish(saved, (uintptr_t)opening->handle);
	file->keep_cache = opening->pages_valid;
	file->noflush = (file->flags & O_ACCMODE) == O_RDONLY;
}

static void open_file(fuse_req_t request, fuse_ino_t number, struct fuse_file_info *file)
{
	struct session *session = fuse_req_userdata(request);
	struct saved_handle *saved = handles_reserve(session, loop_request(), file->flags);
	struct opening opening = opening_for(request, file);

	backing_set_nonblocking(file->flags & O_NONBLOCK);
	int error = saved ? on_node(request, number, node_open, &opening) : -ENOMEM;
	backing_set_nonblocking(false);

	client_note_open(request, &opening);
	if (error) {
		takeover_free_handle(session->takeover, saved);
		reply_status(request, error);
		return;
	}
	logging_note_miss(miss_reason_name(opening.miss));
	if (opening.attributes_changed)
		reply_expire_attributes(request, number);
	read_ahead_choose(&session->read_ahead, &opening);
	error = passthrough_open(session, saved, &opening);
	describe_opening(file, saved, &opening);
	if (error)
		reply_status(request, error);
	if (error || fuse_reply_open(request, file) < 0)
		handles_close(session, saved);
}

static void create_file(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode,
			struct fuse_file_info *file)
{
	struct session *session = fuse_req_userdata(request);
	struct saved_handle *saved = handles_reserve(session, loop_request(), file->flags);
	struct backing_creation what = client_creation(request, mode);
	struct opening opening = opening_for(request, file);
	struct node_info info;
	int error = saved ? node_create(directory_of(request, parent), name, &what, &opening, &info)
			  : -ENOMEM;

	if (error) {
		takeover_free_handle(session->takeover, saved);
		reply_status(request, error);
		return;
	}

	struct fuse_entry_param entry = reply_describe(&info);

	saved->nodeid = info.nodeid;
	describe_opening(file, saved, &opening);
	if (fuse_reply_create(request, &entry, file) < 0) {
		handles_close(session, saved);
		tree_forget(session->tree, info.nodeid, 1);
	}
}

/*
 * Of several short reads at once, the kernel takes only the first for the end of a truncated file,
 * and the others for zeros. So read-ahead that lies wholly past the end fails, which no client
 * sees.
 */
static bool is_read_ahead_past_end(const struct fuse_file_info *file, size_t count)
{
	return handle_is_live(opened_by(file)) && count > (size_t)getpagesize() &&
	       !(file->flags & O_DIRECT);
}

static void read_file(fuse_req_t request, fuse_ino_t number, size_t count, off_t offset,
		      struct fuse_file_info *file)
{
	char *buffer = loop_buffer(count);
	ssize_t result = buffer ? handle_read(opened_by(file), buffer, count, offset) : -ENOMEM;

	/* The kernel must not take the size that it has for the end of the file. */
	if (handle_has_outgrown_kernel(opened_by(file)))
		reply_expire_attributes(request, number);
	if (!result && is_read_ahead_past_end(file, count))
		result = -EIO;
	if (result < 0)
		reply_status(request, result);
	else
		fuse_reply_buf(request, buffer, result);
}

static void seek_file(fuse_req_t request, fuse_ino_t number, off_t offset, int whence,
		      struct fuse_file_info *file)
{
	int64_t found = offset < 0 ? -ENXIO : handle_seek(opened_by(file), offset, whence);

	if (found < 0)
		reply_status(request, found);
	else
		fuse_reply_lseek(request, found);
}

static void write_file(fuse_req_t request, fuse_ino_t number, const char *bytes, size_t count,
		       off_t offset, struct fuse_file_info *file)
{
	bool append = (file->flags & O_APPEND) && !file->writepage;
	ssize_t result = set_id_before_write(request, number, opened_by(file))
				 ?: handle_write(opened_by(file), bytes, count, offset, append);

	if (result < 0)
		reply_status(request, result);
	else
		fuse_reply_write(request, result);
}

static void allocate(fuse_req_t request, fuse_ino_t number, int mode, off_t offset, off_t count,
		     struct fuse_file_info *file)
{
	reply_status(request, set_id_before_fallocate(request, number, opened_by(file))
				      ?: handle_fallocate(opened_by(file), mode, offset, count));
}

static void flush_file(fuse_req_t request, fuse_ino_t number, struct fuse_file_info *file)
{
	reply_status(request, handle_flush(opened_by(file)));
}

static void sync_file(fuse_req_t request, fuse_ino_t number, int data_only,
		      struct fuse_file_info *file)
{
	reply_status(request, on_node(request, number, node_sync, opened_by(file), data_only));
}

void operations_add_files(struct fuse_lowlevel_ops *operations)
{
	operations->open = open_file;
	operations->create = create_file;
	operations->read = read_file;
	operations->lseek = seek_file;
	operations->write = write_file;
	operations->fallocate = allocate;
	operations->flush = flush_file;
	operations->fsync = sync_file;
}
