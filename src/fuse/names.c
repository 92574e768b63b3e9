/* The operations on names. */
#include "private.h"

static void look_up(fuse_req_t request, fuse_ino_t parent, const char *name)
{
	struct tree_client client = client_of(request);
	struct node_info info;
	int error = node_lookup(directory_of(request, parent), name, &client, &info);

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
