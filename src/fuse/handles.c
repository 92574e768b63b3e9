/*
 * File handles. The kernel's `fh` is the key of a struct saved_handle, so that it still means
 * something to a successor. The record's `object` is what serves the open in this process: a struct
 * handle, a struct listing, or a tagged struct hit.
 */
#include "private.h"

#include <linux/fuse.h>

#include <larder/ops/resume.h>

/* The struct handle or struct listing that the calling worker's request names. */
static __thread void *opened;

static void *object_of(const struct saved_handle *saved)
{
	/* NOLINTNEXTLINE(performance-no-int-to-ptr): the record has our pointer as a number */
	return (void *)(uintptr_t)saved->object;
}

static bool is_writer(const struct saved_handle *saved)
{
	return saved->object && !saved->is_directory && (saved->flags & O_ACCMODE) != O_RDONLY;
}

/* Opening and closing */

struct saved_handle *handles_reserve(struct session *session, const struct fuse_in_header *request,
				     int flags)
{
	struct saved_handle *saved = takeover_new_handle(session->takeover);

	if (!saved)
		return NULL;
	saved->nodeid = request->nodeid;
	saved->request = request->unique;
	saved->flags = flags;
	saved->uid = request->uid;
	saved->gid = request->gid;
	saved->thread = request->pid;
	saved->is_directory = request->opcode == FUSE_OPENDIR;
	return saved;
}

uint64_t handles_publish(struct saved_handle *saved, uintptr_t object)
{
	saved->object = object;
	if (is_writer(saved))
		handle_save_writer(object_of(saved), &saved->writer);
	return takeover_publish_handle(saved);
}

/* The record goes first, so that a successor never finds a handle that is half closed. */
void handles_close(struct session *session, struct saved_handle *saved)
{
	void *object = object_of(saved);
	struct hit *hit = hits_entry_of(saved);
	bool is_directory = saved->is_directory, has_mode = saved->has_mode;
	uint64_t nodeid = saved->nodeid;

	saved->head.key = 0;
	if (is_writer(saved))
		handle_save_writer(object, NULL);
	takeover_free_handle(session->takeover, saved);
	if (hit)
		hit_close(session->tree, hit);
	else if (has_mode)
		passthrough_close(session, nodeid, object);
	else if (object && is_directory)
		listing_close(object);
	else if (object)
		handle_close(object);
}

void handles_undo(struct session *session, const struct fuse_in_header *request)
{
	struct saved_handle *saved = NULL;

	if (request->opcode != FUSE_OPEN && request->opcode != FUSE_CREATE &&
	    request->opcode != FUSE_OPENDIR)
		return;
	while ((saved = takeover_next_handle(session->takeover, saved)))
		if (saved->request == request->unique)
			handles_close(session, saved);
}

/* Requests on open files */

/* Returns 0 if the request names no handle. */
static uint64_t key_in(const struct fuse_in_header *request)
{
	const void *body = request + 1;
	const struct fuse_getattr_in *get = body;
	const struct fuse_setattr_in *set = body;

	switch (request->opcode) {
	case FUSE_GETATTR:
		return get->getattr_flags & FUSE_GETATTR_FH ? get->fh : 0;
	case FUSE_SETATTR:
		return set->valid & FATTR_FH ? set->fh : 0;
	case FUSE_FALLOCATE:
	case FUSE_FLUSH:
	case FUSE_FSYNC:
	case FUSE_IOCTL:
	case FUSE_LSEEK:
	case FUSE_READ:
	case FUSE_READDIR:
	case FUSE_READDIRPLUS:
	case FUSE_RELEASE:
	case FUSE_RELEASEDIR:
	case FUSE_WRITE:
		return *(const uint64_t *)body; /* each of these begins with its `fh` */
	default:
		return 0;
	}
}

struct saved_handle *handles_find(const struct session *session,
				  const struct fuse_in_header *request)
{
	return takeover_find_handle(session->takeover, key_in(request));
}

bool handles_serve(struct session *session, const struct fuse_in_header *request)
{
	struct saved_handle *saved = handles_find(session, request);
	bool releases = request->opcode == FUSE_RELEASE || request->opcode == FUSE_RELEASEDIR;
	struct hit *hit = hits_entry_of(saved);

	/* A release has no record if a predecessor has begun it. */
	if (releases) {
		if (saved)
			handles_close(session, saved);
		reply_raw(session, request, 0, NULL, 0);
		return true;
	}
	if (hit)
		opened = hit_handle(session->tree, saved->nodeid, hit);
	else
		opened = saved ? object_of(saved) : NULL;
	if (opened || !key_in(request))
		return false;
	reply_raw(session, request, -ESTALE, NULL, 0);
	return true;
}

void *opened_by(const struct fuse_file_info *file)
{
	return file ? opened : NULL;
}
