/* The operations on names. */
#include "private.h"

#include <string.h>

/* The kernel protects a file in a sticky directory from a rename only if it knows of that file. */
static bool must_seem_absent(fuse_req_t request, fuse_ino_t directory, const char *name,
			     const struct node_info *info)
{
	const struct fuse_ctx *caller = fuse_req_ctx(request);
	struct node_info parent;

	if (!info->is_alias || !info->nodeid || !client_is_respelling(caller->pid, name))
		return false;
	return !caller->uid || caller->uid == info->attributes.st_uid ||
	       (node_getattr(directory_of(request, directory), NULL, &parent) == 0 &&
		!(parent.attributes.st_mode & S_ISVTX));
}

/* The kernel asks for "." and ".." only for a file handle. With ".", `parent` is any number. */
static void look_up(fuse_req_t request, fuse_ino_t parent, const char *name)
{
	struct tree_client client = client_of(request);
	struct node_info info = { 0 };
	int error;

	directories_note_lookup(request, parent);
	if (strcmp(name, ".") == 0)
		error = export_lookup(tree_of(request), parent, &info);
	else if (strcmp(name, "..") == 0)
		error = export_lookup_parent(directory_of(request, parent), &info);
	else
		error = node_lookup(directory_of(request, parent), name, &client, &info);
	if (!error && must_seem_absent(request, parent, name, &info)) {
		tree_forget(tree_of(request), info.nodeid, 1);
		error = -ENOENT;
	}
	reply_entry(request, error, &info);
}

static void forget(fuse_req_t request, fuse_ino_t number, uint64_t lookups)
{
	tree_forget(tree_of(request), number, lookups);
	fuse_reply_none(request);
}

static void forget_many(fuse_req_t request, size_t count, struct fuse_forget_data *forgets)
{
	for (size_t i = 0; i < count; i++)
		tree_forget(tree_of(request), forgets[i].ino, forgets[i].nlookup);
	fuse_reply_none(request);
}

static void make(fuse_req_t request, fuse_ino_t parent, const char *name,
		 const struct backing_creation *what)
{
	struct node_info info;

	reply_entry(request, node_make(directory_of(request, parent), name, what, &info), &info);
}

static void make_node(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode,
		      dev_t device)
{
	struct backing_creation what = client_creation(request, mode);

	what.device = device;
	make(request, parent, name, &what);
}

static void make_directory(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode)
{
	make_node(request, parent, name, S_IFDIR | mode, 0);
}

static void make_symlink(fuse_req_t request, const char *text, fuse_ino_t parent, const char *name)
{
	struct backing_creation what = client_creation(request, S_IFLNK | ACCESSPERMS);

	what.link_text = text;
	make(request, parent, name, &what);
}

static void make_link(fuse_req_t request, fuse_ino_t number, fuse_ino_t parent, const char *name)
{
	struct node_info info;
	int error = on_node(request, number, node_link, directory_of(request, parent), name, &info);

	reply_entry(request, error, &info);
}

static void remove_file(fuse_req_t request, fuse_ino_t parent, const char *name)
{
	reply_status(request, node_remove(directory_of(request, parent), name, false));
}

static void remove_directory(fuse_req_t request, fuse_ino_t parent, const char *name)
{
	reply_status(request, node_remove(directory_of(request, parent), name, true));
}

static void move(fuse_req_t request, fuse_ino_t parent, const char *name, fuse_ino_t new_parent,
		 const char *new_name, unsigned flags)
{
	reply_status(request, node_rename(directory_of(request, parent), name,
					  directory_of(request, new_parent), new_name, flags));
}

void operations_add_names(struct fuse_lowlevel_ops *operations)
{
	operations->lookup = look_up;
	operations->forget = forget;
	operations->forget_multi = forget_many;
	operations->mknod = make_node;
	operations->mkdir = make_directory;
	operations->symlink = make_symlink;
	operations->link = make_link;
	operations->unlink = remove_file;
	operations->rmdir = remove_directory;
	operations->rename = move;
}
