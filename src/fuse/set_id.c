/*
 * Clearing set-id bits. Under FUSE_HANDLE_KILLPRIV_V2 the kernel no longer asks for a file's
 * capabilities before each write, and in return leaves these bits to us. The backing mount cannot
 * be relied on for them: it sees the daemon rather than the client, and under write-back it sees
 * the change only later. The kernel still removes capabilities, by a request of its own.
 *
 *   the client calls      the kernel sends
 *   write()               an empty SETATTR if it sees something to clear, then a flagged WRITE
 *   fallocate()           that empty SETATTR, then a FALLOCATE without any flag
 *   truncate(), chown()   a flagged SETATTR
 *   chown(-1, -1)         an empty SETATTR, without having checked that the client owns the file
 */
#include "private.h"

#include <unistd.h>

static mode_t bits_to_clear(fuse_req_t request, const struct stat *file)
{
	bool clears_setgid =
		(file->st_mode & S_ISGID) &&
		((file->st_mode & S_IXGRP) || !client_may_keep_setgid(request, file->st_gid));

	if (S_ISDIR(file->st_mode))
		return 0;
	return (file->st_mode & S_ISUID) | (clears_setgid ? S_ISGID : 0);
}

/* Adds to a change the mode that follows it, if the file has bits to clear. */
static int add_mode(struct node *node, fuse_req_t request, struct handle *handle,
		    struct attribute_change *change, struct node_info *info)
{
	int error = node_getattr(node, handle, info);
	mode_t bits = error ? 0 : bits_to_clear(request, &info->attributes);

	if (bits) {
		change->values.st_mode = info->attributes.st_mode & ~bits;
		change->which |= BACKING_SET_MODE;
	}
	return error;
}

/* Whether an empty SETATTR is taken for the one before a write, which then clears what it must. */
static bool precedes_write(struct node *node, fuse_req_t request, const struct stat *file)
{
	const struct session *session = fuse_req_userdata(request);
	const struct fuse_ctx *caller = fuse_req_ctx(request);

	if (!node_is_open_for_writing(node))
		return false;
	if (client_may_keep_set_id(request))
		return session->removed_capabilities == caller->pid;
	return caller->uid != file->st_uid;
}

static int change_nothing(struct node *node, fuse_req_t request, struct handle *handle,
			  struct attribute_change change, struct node_info *info)
{
	const struct session *session = fuse_req_userdata(request);
	uid_t user = fuse_req_ctx(request)->uid;
	int error = node_has_set_id(node) ? add_mode(node, request, handle, &change, info) : 0;

	if (error || (change.which && precedes_write(node, request, &info->attributes)))
		return error;
	if (change.which && session->check_permissions && user && user != info->attributes.st_uid)
		return -EPERM;
	return node_setattr(node, handle, &change.values, change.which, info);
}

int set_id_setattr(struct node *node, fuse_req_t request, struct handle *handle,
		   struct attribute_change change, struct node_info *info)
{
	bool sets_owner = change.which & (BACKING_SET_UID | BACKING_SET_GID);
	int error = 0;

	if (!change.which)
		return change_nothing(node, request, handle, change, info);
	if (client_must_clear_set_id() && !(change.which & BACKING_SET_MODE) &&
	    (sets_owner || node_has_set_id(node)))
		error = add_mode(node, request, handle, &change, info);
	return error ?: node_setattr(node, handle, &change.values, change.which, info);
}

/* A backing mount that refuses a daemon other than root clears the bits itself, at the write. */
static int clear(struct node *node, fuse_req_t request, fuse_ino_t number, struct handle *handle)
{
	struct attribute_change change = { .which = 0 };
	struct node_info info;
	int error = add_mode(node, request, handle, &change, &info);

	if (error || !change.which)
		return error;
	error = node_setattr(node, handle, &change.values, change.which, &info);
	reply_expire_attributes(request, number);
	return error == -EPERM && geteuid() != 0 ? 0 : error;
}

int set_id_before_write(fuse_req_t request, fuse_ino_t number, struct handle *handle)
{
	if (!client_must_clear_set_id() || !node_has_set_id(handle_node(handle)))
		return 0;
	return clear(handle_node(handle), request, number, handle);
}

int set_id_before_fallocate(fuse_req_t request, fuse_ino_t number, struct handle *handle)
{
	if (!node_has_set_id(handle_node(handle)) || client_may_keep_set_id(request))
		return 0;
	return clear(handle_node(handle), request, number, handle);
}
