/*
 * The requests that the hit table answers. They are read and answered here, because libfuse takes
 * one lock of the whole session twice for each request.
 *
 * The file handle of an open through the table is its struct hit with the lowest bit set. No other
 * file of this module sees one: before such a request goes on to libfuse, its file handle is
 * replaced by the struct handle that stands for the open.
 */
#include "private.h"

#include <linux/fuse.h>
#include <sys/uio.h>
#include <unistd.h>

#include <larder/base/clock.h>

#define HIT_TAG 1

/* NULL if the file handle is not the table's. */
static struct hit *hit_in(uint64_t file_handle)
{
	/* NOLINTNEXTLINE(performance-no-int-to-ptr): the kernel hands our pointer back */
	return file_handle & HIT_TAG ? (struct hit *)(uintptr_t)(file_handle - HIT_TAG) : NULL;
}

static bool answer(const struct session *session, const struct fuse_in_header *request, int error,
		   void *body, size_t size)
{
	struct fuse_out_header header = { sizeof(header) + size, error, request->unique };
	const struct iovec parts[] = { { &header, sizeof(header) }, { body, size } };

	return reply_send(fuse_session_fd(session->fuse), parts, size ? 2 : 1) >= 0;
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
	struct fuse_open_out out = { .fh = (uintptr_t)hit | HIT_TAG,
				     .open_flags = FOPEN_KEEP_CACHE | FOPEN_NOFLUSH };

	if (hit && !answer(session, request, 0, &out, sizeof(out)))
		hit_close(session->tree, hit);
	return hit;
}

static bool serve_release(const struct session *session, const struct fuse_in_header *request)
{
	struct hit *hit = hit_in(((const struct fuse_release_in *)(request + 1))->fh);

	if (!hit)
		return false;
	hit_close(session->tree, hit);
	answer(session, request, 0, NULL, 0);
	return true;
}

/* A kernel before Linux 5.16 does not know FOPEN_NOFLUSH. */
static bool serve_flush(const struct session *session, const struct fuse_in_header *request)
{
	if (!hit_in(((const struct fuse_flush_in *)(request + 1))->fh))
		return false;
	answer(session, request, 0, NULL, 0);
	return true;
}

/* Python's open() asks whether each file is a terminal, and the kernel never stops asking. */
static bool serve_ioctl(const struct session *session, const struct fuse_in_header *request)
{
	if (!hit_in(((const struct fuse_ioctl_in *)(request + 1))->fh))
		return false;
	answer(session, request, -ENOSYS, NULL, 0);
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

	answer(session, request, 0, &out, sizeof(out));
	return true;
}

static bool serve_read(const struct session *session, const struct fuse_in_header *request)
{
	const struct fuse_read_in *in = (const void *)(request + 1);
	struct hit *hit = hit_in(in->fh);
	char *buffer = hit ? loop_buffer(in->size) : NULL;
	ssize_t count =
		buffer ? hit_read(session->tree, request->nodeid, hit, buffer, in->size, in->offset)
		       : -ENOMEM;

	if (count >= 0)
		answer(session, request, 0, buffer, count);
	return count >= 0;
}

/* Where a request that libfuse passes on to us has the handle of a file open for reading. */
static uint64_t *file_handle_in(struct fuse_in_header *request)
{
	void *body = request + 1;

	switch (request->opcode) {
	case FUSE_READ:
		return &((struct fuse_read_in *)body)->fh;
	case FUSE_LSEEK:
		return &((struct fuse_lseek_in *)body)->fh;
	case FUSE_FSYNC:
		return &((struct fuse_fsync_in *)body)->fh;
	case FUSE_GETATTR:
		return ((struct fuse_getattr_in *)body)->getattr_flags & FUSE_GETATTR_FH
			       ? &((struct fuse_getattr_in *)body)->fh
			       : NULL;
	case FUSE_SETATTR:
		return ((struct fuse_setattr_in *)body)->valid & FATTR_FH
			       ? &((struct fuse_setattr_in *)body)->fh
			       : NULL;
	default:
		return NULL;
	}
}

/* Returns false if the request has a file handle of the table's that cannot be replaced. */
static bool replace_file_handle(const struct session *session, struct fuse_in_header *request)
{
	uint64_t *file_handle = file_handle_in(request);

	if (!file_handle || !hit_in(*file_handle))
		return true;
	*file_handle = (uintptr_t)hit_handle(session->tree, request->nodeid, hit_in(*file_handle));
	return *file_handle;
}

static bool serve_from_table(struct session *session, const struct fuse_in_header *request)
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

bool hits_serve(struct session *session, struct fuse_in_header *request)
{
	if (serve_from_table(session, request))
		return true;
	if (replace_file_handle(session, request))
		return false;
	answer(session, request, -EIO, NULL, 0);
	return true;
}
