/*
 * The requests that the hit table answers. They are read and answered here, because libfuse takes
 * one lock of the whole session twice for each request.
 *
 * The `object` of an open through the table is its struct hit with the lowest bit set. For a
 * request that goes on to libfuse, handles.c finds the struct handle that stands for the open.
 */
#include "private.h"

#include <linux/fuse.h>
#include <unistd.h>

#include <larder/base/clock.h>

#define HIT_TAG 1

struct hit *hits_entry_of(const struct saved_handle *saved)
{
	uintptr_t object = saved ? saved->object : 0;

	/* NOLINTNEXTLINE(performance-no-int-to-ptr): the record has our pointer as a number */
	return object & HIT_TAG ? (struct hit *)(object - HIT_TAG) : NULL;
}

static struct hit *hit_in(const struct session *session, const struct fuse_in_header *request)
{
	return hits_entry_of(handles_find(session, request));
}

/* Under allow_root it is libfuse that keeps the other users out. */
static bool is_admitted(const struct session *session, const struct fuse_in_header *request)
{
	return !session->allows_only_root || !request->uid || request->uid == getuid();
}

static bool serve_open(struct session *session, const struct fuse_in_header *request)
{
	const struct fuse_open_in *in = (const void *)(request + 1);

	if ((in->flags & (O_ACCMODE | O_TRUNC)) != O_RDONLY)
		return false;

	const struct hit_client client = { request->pid, request->uid, request->gid };
	pid_t parent = client_parent((pid_t)request->pid);

	/* The NFS server's first open has to be noticed. */
	if (parent == KTHREADD && !session->exported)
		return false;

	struct hit *hit = hit_open(session->tree, request->nodeid, client, parent);
	struct saved_handle *saved = hit ? handles_reserve(session, request, O_RDONLY) : NULL;

	if (hit && !saved)
		hit_close(session->tree, hit);
	if (!saved)
		return false;

	struct fuse_open_out out = { .fh = handles_publish(saved, (uintptr_t)hit | HIT_TAG),
				     .open_flags = FOPEN_KEEP_CACHE | FOPEN_NOFLUSH };

	if (!reply_raw(session, request, 0, &out, sizeof(out)))
		handles_close(session, saved);
	return true;
}

static bool serve_release(struct session *session, const struct fuse_in_header *request)
{
	struct saved_handle *saved = handles_find(session, request);

	if (!hits_entry_of(saved))
		return false;
	handles_close(session, saved);
	reply_raw(session, request, 0, NULL, 0);
	return true;
}

/* A kernel before Linux 5.16 does not know FOPEN_NOFLUSH. */
static bool serve_flush(const struct session *session, const struct fuse_in_header *request)
{
	if (!hit_in(session, request))
		return false;
	reply_raw(session, request, 0, NULL, 0);
	return true;
}

/* Python's open() asks whether each file is a terminal, and the kernel never stops asking. */
static bool serve_ioctl(const struct session *session, const struct fuse_in_header *request)
{
	if (!hit_in(session, request))
		return false;
	reply_raw(session, request, -ENOSYS, NULL, 0);
	return true;
}

static struct fuse_attr encode_attributes(const struct stat *attributes)
{
	return (struct fuse_attr){ .ino = attributes->st_ino,
				   .size = attributes->st_size,
				   .blocks = attributes->st_blocks,
				   .atime = attributes->st_atim.tv_sec,
				   .mtime = attributes->st_mtim.tv_sec,
				   .ctime = attributes->st_ctim.tv_sec,
				   .atimensec = attributes->st_atim.tv_nsec,
				   .mtimensec = attributes->st_mtim.tv_nsec,
				   .ctimensec = attributes->st_ctim.tv_nsec,
				   .mode = attributes->st_mode,
				   .nlink = attributes->st_nlink,
				   .uid = attributes->st_uid,
				   .gid = attributes->st_gid,
				   .blksize = attributes->st_blksize };
}

static bool serve_getattr(const struct session *session, const struct fuse_in_header *request)
{
	struct node_info info;

	if (!hit_getattr(session->tree, request->nodeid, &info))
		return false;

	int64_t life = MIN(info.attributes_life, (int64_t)LONGEST_TIMEOUT * SECOND);
	struct fuse_attr_out out = { .attr_valid = life / SECOND,
				     .attr_valid_nsec = life % SECOND,
				     .attr = encode_attributes(&info.attributes) };

	reply_raw(session, request, 0, &out, sizeof(out));
	return true;
}

static bool serve_read(const struct session *session, const struct fuse_in_header *request)
{
	const struct fuse_read_in *in = (const void *)(request + 1);
	struct hit *hit = hit_in(session, request);
	char *buffer = hit ? loop_buffer(in->size) : NULL;
	ssize_t count =
		buffer ? hit_read(session->tree, request->nodeid, hit, buffer, in->size, in->offset)
		       : -ENOMEM;

	if (count >= 0)
		reply_raw(session, request, 0, buffer, count);
	return count >= 0;
}

bool hits_serve(struct session *session, const struct fuse_in_header *request)
{
	switch (request->opcode) {
	case FUSE_OPEN:
		return is_admitted(session, request) && serve_open(session, request);
	case FUSE_RELEASE:
		return serve_release(session, request);
	case FUSE_FLUSH:
		return serve_flush(session, request);
	case FUSE_IOCTL:
		return is_admitted(session, request) && serve_ioctl(session, request);
	case FUSE_GETATTR:
		return is_admitted(session, request) && serve_getattr(session, request);
	case FUSE_READ:
		return serve_read(session, request);
	default:
		return false;
	}
}
