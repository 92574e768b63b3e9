/* The operations on attributes. */
#include "private.h"

#include <stdlib.h>

static void get_attributes(fuse_req_t request, fuse_ino_t number, struct fuse_file_info *file)
{
	struct node_info info;
	int error = on_node(request, number, node_getattr, opened_by(file), &info);

	if (!error && info.superseded && client_came_by_handle(request, number)) {
		error = export_reconnect(tree_of(request), number);
		if (!error)
			error = on_node(request, number, node_getattr, opened_by(file), &info);
	}
	reply_attributes(request, error, &info);
}

static unsigned translate_fields(int fields)
{
	static const struct {
		int theirs;
		unsigned ours;
	} pairs[] = {
		{ FUSE_SET_ATTR_MODE, BACKING_SET_MODE },
		{ FUSE_SET_ATTR_UID, BACKING_SET_UID },
		{ FUSE_SET_ATTR_GID, BACKING_SET_GID },
		{ FUSE_SET_ATTR_SIZE, BACKING_SET_SIZE },
		{ FUSE_SET_ATTR_ATIME, BACKING_SET_ATIME },
		{ FUSE_SET_ATTR_MTIME, BACKING_SET_MTIME },
	};
	unsigned which = 0;

	for (size_t i = 0; i < ARRAY_SIZE(pairs); i++)
		if (fields & pairs[i].theirs)
			which |= pairs[i].ours;
	return which;
}

static void set_attributes(fuse_req_t request, fuse_ino_t number, struct stat *values, int fields,
			   struct fuse_file_info *file)
{
	struct node_info info;

	if (fields & FUSE_SET_ATTR_ATIME_NOW)
		values->st_atim.tv_nsec = UTIME_NOW;
	if (fields & FUSE_SET_ATTR_MTIME_NOW)
		values->st_mtim.tv_nsec = UTIME_NOW;

	const struct attribute_change change = { *values, translate_fields(fields) };
	int error =
		on_node(request, number, set_id_setattr, request, opened_by(file), change, &info);

	/* A failed setattr may have applied some of its changes. */
	if (error)
		reply_expire_attributes(request, number);
	reply_attributes(request, error, &info);
}

static void check_access(fuse_req_t request, fuse_ino_t number, int mode)
{
	reply_status(request, on_node(request, number, node_access, mode));
}

static void read_link(fuse_req_t request, fuse_ino_t number)
{
	char *text = NULL;
	int error = on_node(request, number, node_readlink, &text);

	if (error)
		reply_status(request, error);
	else
		fuse_reply_readlink(request, text);
	free(text);
}

static void describe_filesystem(fuse_req_t request, fuse_ino_t number)
{
	struct statvfs space;

	tree_statfs(tree_of(request), &space);
	fuse_reply_statfs(request, &space);
}

void operations_add_attributes(struct fuse_lowlevel_ops *operations)
{
	operations->getattr = get_attributes;
	operations->setattr = set_attributes;
	operations->access = check_access;
	operations->readlink = read_link;
	operations->statfs = describe_filesystem;
}
