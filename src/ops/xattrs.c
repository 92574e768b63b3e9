/* Extended attributes. All of a node's are read at once, and kept as backing.h packs them. */
#include <larder/ops/ops.h>

#include <endian.h>
#include <fcntl.h>
#include <linux/limits.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <stdlib.h>
#include <string.h>
#include <sys/xattr.h>

#include <larder/tree/internal/change.h>
#include <larder/tree/internal/descriptor.h>
#include <larder/tree/internal/fresh.h>
#include <larder/tree/internal/state.h>

#include "defer.h"

#define KEPT_FLAGS (META_NODE_HAS_XATTRS | META_NODE_XATTRS_CURRENT | META_NODE_XATTRS_EMPTY)

struct packed {
	char *bytes;
	size_t length;
};

struct xattr {
	const char *name, *value;
	int32_t length; /* -1 if it must be asked for */
};

/* Returns false at the end. */
static bool unpack(const struct packed *packed, size_t *offset, struct xattr *xattr)
{
	size_t left = packed->length - *offset;
	size_t header = left ? strnlen(packed->bytes + *offset, left) + 1 + sizeof(uint32_t) : 1;
	uint32_t encoded;

	if (header > left)
		return false;
	xattr->name = packed->bytes + *offset;
	xattr->value = xattr->name + header;
	memcpy(&encoded, xattr->value - sizeof(encoded), sizeof(encoded));
	xattr->length = (int32_t)le32toh(encoded);
	*offset += header + MAX(xattr->length, 0);
	return *offset <= packed->length;
}

static bool recall(const struct node *node, struct packed *packed)
{
	*packed = (struct packed){ 0 };
	if (!(node->record.flags & META_NODE_HAS_XATTRS))
		return false;
	if (node->record.flags & META_NODE_XATTRS_EMPTY)
		return true;
	if (node->standing != NODE_CURRENT)
		return false;

	ssize_t length =
		meta_blob_get(node->tree->meta, node->id, META_BLOB_XATTRS, &packed->bytes);

	packed->length = MAX(length, 0);
	return length >= 0;
}

static void remember(struct node *node, const struct packed *packed, int64_t asked)
{
	struct meta_node *record = &node->record;

	record->flags &= ~KEPT_FLAGS;
	record->xattrs_checked = asked;
	if (!packed->length)
		record->flags |= KEPT_FLAGS;
	else if (node->standing == NODE_CURRENT &&
		 meta_blob_put(node->tree->meta, node->id, META_BLOB_XATTRS, packed->bytes,
			       packed->length) == 0)
		record->flags |= META_NODE_HAS_XATTRS | META_NODE_XATTRS_CURRENT;
	node_save(node);
}

static void note_support(struct tree *tree, bool supported)
{
	struct node *root = tree->root;

	tree->lacks_xattrs = !supported && tree->remote;
	if (tree->lacks_xattrs == !!(root->record.flags & META_NODE_LACKS_XATTRS))
		return;
	root->record.flags ^= META_NODE_LACKS_XATTRS;
	node_save(root);
}

/*
 * Programs such as ls, and the kernel at an exec, go on without xattrs that are not supported, but
 * not after EIO. Access is still refused where an ACL cannot be read.
 */
static int answer_offline(const struct node *node, struct packed *packed)
{
	if (recall(node, packed) || (node->tree->root->record.flags & META_NODE_LACKS_XATTRS))
		return 0;
	return -EOPNOTSUPP;
}

static int amend(const struct node *node, struct packed *packed)
{
	char *path;

	if (!node->tree->writeback || node_path(node, &path) < 0)
		return 0;

	ssize_t length =
		writeback_amend_xattrs(node->tree->writeback, path, &packed->bytes, packed->length);

	free(path);
	packed->length = MAX(length, 0);
	return (int)MIN(length, 0);
}

static int fetch(struct node *node, struct packed *packed)
{
	struct tree *tree = node->tree;
	struct op_target op;
	int error = op_target_take(&op, node, NULL);

	*packed = (struct packed){ 0 };
	/* A file that has not been sent has no other xattrs than those that are pending. */
	if (error)
		return error == -ENODATA ? amend(node, packed) : error;

	unsigned xattr_changes = node->xattr_changes;
	int64_t asked = tree_now(tree);
	ssize_t length =
		unlocked(tree, backing_load_xattrs(tree->backing, &op.target, &packed->bytes));

	op_target_release(&op);
	if (length >= 0 || length == -EOPNOTSUPP)
		note_support(tree, length >= 0);
	if (length == -EOPNOTSUPP)
		length = 0;
	if (length < 0)
		return (int)length;
	packed->length = length;
	error = amend(node, packed);
	if (!error && xattr_changes == node->xattr_changes && asked > node->record.known_since)
		remember(node, packed, asked);
	return error;
}

/* The kernel asks for security.capability before a write, which must not cost a round trip. */
static bool is_fresh(const struct node *node)
{
	const struct descriptor *descriptor = descriptor_best(node);

	if (!(node->record.flags & META_NODE_XATTRS_CURRENT))
		return false;
	return fresh_life(node->tree, node->record.xattrs_checked) || node_has_unsent_bytes(node) ||
	       (descriptor && descriptor->access != O_RDONLY && node->edited);
}

/* With `at_once` the root's are waited for only if the backing mount answers promptly. */
static int load(struct node *node, bool at_once, struct packed *packed)
{
	struct tree *tree = node->tree;

	*packed = (struct packed){ 0 };
	if (tree->lacks_xattrs || (is_fresh(node) && recall(node, packed)))
		return 0;
	if (fresh_is_offline(tree))
		return answer_offline(node, packed);
	if (at_once && node == tree->root && !fresh_poll_root(tree, NULL)) {
		recall(node, packed);
		return 0;
	}

	int error = fetch(node, packed);

	if (fresh_may_serve(tree, error))
		return answer_offline(node, packed);
	if (error && node->standing != NODE_CURRENT && recall(node, packed))
		return 0;
	return error;
}

ssize_t node_listxattr(struct node *node, char **names)
{
	struct packed packed;
	struct xattr xattr;
	int error = locked(node->tree, load(node, true, &packed));

	/* As NFS does, show no names to a user who may not list them. */
	if (error && error != -EACCES)
		return error;

	char *end = *names = malloc(packed.length + 1);

	for (size_t offset = 0; end && unpack(&packed, &offset, &xattr);)
		end = stpcpy(end, xattr.name) + 1;
	free(packed.bytes);
	return end ? end - *names : -ENOMEM;
}

static ssize_t fetch_value(struct node *node, const char *name, char *value)
{
	struct tree *tree = node->tree;
	struct op_target op;
	ssize_t length = op_target_take(&op, node, NULL);

	if (length)
		return length;
	length = unlocked(tree,
			  backing_getxattr(tree->backing, &op.target, name, value, XATTR_SIZE_MAX));
	op_target_release(&op);
	return length;
}

/* Filesystems answer to other names without listing them: ceph.dir.rbytes, system.nfs4_acl. */
static bool is_always_listed(const char *name)
{
	static const char *const prefixes[] = { "user.", "security.", "trusted.",
						"system.posix_acl_" };

	for (size_t i = 0; i < ARRAY_SIZE(prefixes); i++)
		if (strncmp(name, prefixes[i], strlen(prefixes[i])) == 0)
			return true;
	return false;
}

/* -EAGAIN if only the backing mount can tell. */
static ssize_t find_value(const struct packed *packed, const char *name, char **value)
{
	struct xattr xattr;

	for (size_t offset = 0; unpack(packed, &offset, &xattr);) {
		if (strcmp(xattr.name, name) != 0)
			continue;
		if (xattr.length < 0)
			return -EAGAIN;
		*value = malloc(xattr.length + 1);
		if (!*value)
			return -ENOMEM;
		memcpy(*value, xattr.value, xattr.length);
		return xattr.length;
	}
	return is_always_listed(name) ? -ENODATA : -EAGAIN;
}

static ssize_t get_value(struct node *node, const char *name, char **value)
{
	struct packed packed;
	ssize_t length = load(node, strncmp(name, "system.", strlen("system.")) != 0, &packed);

	if (!length)
		length = find_value(&packed, name, value);
	free(packed.bytes);

	/* The kernel needs the ACL of a file even for a user who may not list its xattrs. */
	bool unlisted = length == -EACCES;

	if (length != -EAGAIN && !unlisted)
		return length;
	*value = malloc(XATTR_SIZE_MAX);
	length = *value ? fetch_value(node, name, *value) : -ENOMEM;
	if (length < 0) {
		free(*value);
		*value = NULL;
	}
	return unlisted && length == -EOPNOTSUPP ? -ENODATA : length;
}

ssize_t node_getxattr(struct node *node, const char *name, char **value)
{
	return locked(node->tree, get_value(node, name, value));
}

static int set_through(struct node *node, const char *name, const void *value, size_t size,
		       int flags)
{
	struct tree *tree = node->tree;
	struct op_target op;
	int error = pending_settle(node, NULL, false) ?: change_prepare(node, CHANGE_METADATA);

	if (!error)
		error = op_target_take(&op, node, NULL);
	if (error)
		return error;
	change_begin(node);
	error = unlocked(tree,
			 backing_setxattr(tree->backing, &op.target, name, value, size, flags));
	op_target_release(&op);
	tree->lacks_xattrs &= error != 0;
	if (!nothing_happened(error))
		change_forget_xattrs(node);
	change_end(node, CHANGE_METADATA, error);
	change_settle_if_needed(node);
	return error;
}

/* Asks the backing mount once, so that an xattr is not accepted now and refused later. */
static int check_user_xattrs(struct tree *tree)
{
	const struct backing_target root = { .path = "" };

	if (tree->has_user_xattrs)
		return 0;

	ssize_t result =
		unlocked(tree, backing_getxattr(tree->backing, &root, "user.larder", NULL, 0));

	tree->has_user_xattrs |= result >= 0 || result == -ENODATA;
	if (result == -EOPNOTSUPP || result == -ENOSYS)
		return -EOPNOTSUPP;
	if (result == -EHOSTDOWN && !(tree->root->record.flags & META_NODE_LACKS_XATTRS))
		return 0;
	return tree->has_user_xattrs ? 0 : WRITEBACK_THROUGH;
}

static int check_flags(const struct packed *packed, const char *name, bool removes, int flags)
{
	char *old = NULL;
	bool exists = find_value(packed, name, &old) != -ENODATA;

	free(old);
	if (exists)
		return flags & XATTR_CREATE ? -EEXIST : 0;
	return removes || (flags & XATTR_REPLACE) ? -ENODATA : 0;
}

/* Any other xattr may be an ACL or a label, whose effects only the backing mount knows. */
static int set_deferred(struct node *node, const char *name, const void *value, size_t size,
			int flags)
{
	struct writeback_name described = { 0 };
	struct packed packed = { 0 };

	if (!defer_applies(node, NULL) || strncmp(name, "user.", strlen("user.")) != 0 ||
	    (node_type(node) != S_IFDIR && !node_has_unsent_bytes(node) &&
	     (node->record.entries > 1 || node->record.attributes.st_nlink > 1)))
		return WRITEBACK_THROUGH;
	defer_learn_version(node);

	int error = check_user_xattrs(node->tree)
			    ?: defer_check_open(node, O_WRONLY)
			    ?: load(node, false, &packed)
			    ?: check_flags(&packed, name, !value, flags)
			    ?: path_ref_await_both(node, node);

	if (!error && (!defer_knows_version(node) || node->tree->lacks_xattrs))
		error = WRITEBACK_THROUGH;
	if (!error)
		error = pending_name_take(&described, NULL, NULL, node)
				?: writeback_setxattr(node->tree->writeback, &described, name,
						      value, size);
	pending_name_release(&described, NULL, false);
	if (!error || error == -EIO) {
		pending_move_ctime(node);
		change_forget_xattrs(node);
	}
	if (!error && amend(node, &packed) == 0)
		remember(node, &packed, tree_now(node->tree));
	free(packed.bytes);
	return error;
}

/* The permission bits that an access ACL amounts to, or -1 if it says more than a mode can. */
static int mode_of_acl(const void *value, size_t size)
{
	static const int tags[] = { ACL_USER_OBJ, ACL_GROUP_OBJ, ACL_OTHER };
	struct posix_acl_xattr_entry entries[ARRAY_SIZE(tags)];
	int mode = 0;

	if (!value || size != sizeof(struct posix_acl_xattr_header) + sizeof(entries))
		return -1;
	memcpy(entries, (const char *)value + sizeof(struct posix_acl_xattr_header),
	       sizeof(entries));
	for (size_t i = 0; i < ARRAY_SIZE(tags); i++) {
		if (le16toh(entries[i].e_tag) != tags[i])
			return -1;
		mode = mode << 3 | (le16toh(entries[i].e_perm) & S_IRWXO);
	}
	return mode;
}

/* cp -p sets each file's mode by way of an ACL, and removes ACLs that are not there. */
static int set_plain_acl(struct node *node, const char *name, const void *value, size_t size,
			 int flags)
{
	bool is_access = strcmp(name, ACL_ACCESS) == 0;
	int mode = is_access ? mode_of_acl(value, size) : -1;
	bool removes = !value || size <= sizeof(struct posix_acl_xattr_header);

	if ((!is_access && strcmp(name, ACL_DEFAULT) != 0) || (mode < 0 && !removes) ||
	    !defer_applies(node, NULL) || defer_has_acl(node, name))
		return WRITEBACK_THROUGH;
	if (removes)
		return 0;

	mode_t kept = node->record.attributes.st_mode &
		      ~(ACCESSPERMS | (flags & BACKING_XATTR_CLEAR_SETGID ? S_ISGID : 0));
	int error = defer_setattr(node, NULL, &(struct stat){ .st_mode = kept | mode },
				  BACKING_SET_MODE);

	tree_invalidate_node(node);
	return error;
}

static int set_value(struct node *node, const char *name, const void *value, size_t size, int flags)
{
	int error = set_plain_acl(node, name, value, size, flags);

	if (error == WRITEBACK_THROUGH)
		error = set_deferred(node, name, value, size, flags);

	return error == WRITEBACK_THROUGH
		       ? going_through(node, set_through(node, name, value, size, flags))
		       : error;
}

int node_setxattr(struct node *node, const char *name, const void *value, size_t size, int flags)
{
	return locked(node->tree, set_value(node, name, value, size, flags));
}
