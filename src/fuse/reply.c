/* Turns the tree's results into replies to the kernel. */
#include "private.h"

#include <linux/fuse.h>
#include <sys/uio.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/log.h>

#include "logging.h"

/* ENOSYS would make the kernel stop sending that operation for good. */
static int errno_for_client(ssize_t error)
{
	if (error == -EHOSTDOWN || error == -ETIMEDOUT || error == -ECANCELED)
		return EIO;
	return error == -ENOSYS ? EOPNOTSUPP : (int)-error;
}

void reply_status(fuse_req_t request, ssize_t error)
{
	fuse_reply_err(request, errno_for_client(error));
}

/* ENOENT and ENODEV mean that the request or the connection has ended. Notices have no request. */
ssize_t reply_send(int device, const struct iovec *parts, int count)
{
	const struct fuse_out_header *header = parts[0].iov_base;
	ssize_t length = writev(device, parts, count);
	int cause = errno;

	logging_note_reply(parts, count);
	if (length >= 0 || !header->unique || cause == ENOENT || cause == ENODEV)
		return length;

	const struct fuse_out_header failure = { sizeof(failure), -EIO, header->unique };

	/* After some refusals the kernel has failed the request itself. */
	if (write(device, &failure, sizeof(failure)) >= 0)
		log_warning("the kernel refused a reply (status %d), so a program got EIO",
			    header->error);
	errno = cause;
	return length;
}

bool reply_raw(const struct session *session, const struct fuse_in_header *request, int error,
	       void *body, size_t size)
{
	struct fuse_out_header header = { sizeof(header) + size, error, request->unique };
	const struct iovec parts[] = { { &header, sizeof(header) }, { body, size } };

	return reply_send(fuse_session_fd(session->fuse), parts, size ? 2 : 1) >= 0;
}

static double timeout_of(int64_t life)
{
	return MIN((double)life / SECOND, LONGEST_TIMEOUT);
}

struct fuse_entry_param reply_describe(const struct node_info *info)
{
	return (struct fuse_entry_param){
		.ino = info->nodeid,
		.generation = info->generation,
		.attr = info->attributes,
		.attr_timeout = timeout_of(info->attributes_life),
		.entry_timeout = timeout_of(info->name_life),
	};
}

/* Waits at most for a READLINK of that symlink, which another worker is serving. */
static void drop_link_text(fuse_req_t request, fuse_ino_t number)
{
	const struct session *session = fuse_req_userdata(request);

	fuse_lowlevel_notify_inval_inode(session->fuse, number, 0, 0);
}

void reply_entry(fuse_req_t request, int error, const struct node_info *info)
{
	if (error) {
		reply_status(request, error);
		return;
	}

	struct fuse_entry_param entry = reply_describe(info);
	struct tree *tree = tree_of(request); /* a reply frees the request */

	if (info->link_outdated)
		drop_link_text(request, info->nodeid);
	if (fuse_reply_entry(request, &entry) < 0 && info->nodeid)
		tree_forget(tree, info->nodeid, 1);
}

void reply_attributes(fuse_req_t request, int error, const struct node_info *info)
{
	if (error)
		reply_status(request, error);
	else
		fuse_reply_attr(request, &info->attributes, timeout_of(info->attributes_life));
}

/* Unlike a notice about pages, this takes no lock that a client could be holding. */
void reply_expire_attributes(fuse_req_t request, fuse_ino_t number)
{
	const struct session *session = fuse_req_userdata(request);

	fuse_lowlevel_notify_inval_inode(session->fuse, number, -1, 0);
}
