/* The operations on extended attributes: larder's own, and those of the backing files. */
#include "private.h"

#include <linux/limits.h>
#include <stdlib.h>
#include <string.h>

#define GROWTH_ROOM 32

static bool has_prefix(const char *name, const char *prefix)
{
	return strncmp(name, prefix, strlen(prefix)) == 0;
}

/* Takes `bytes`. A `size` of 0 asks only for the length. */
static void reply_bytes(fuse_req_t request, char *bytes, ssize_t length, size_t size)
{
	if (length < 0)
		reply_status(request, length);
	else if (!size)
		fuse_reply_xattr(request, length);
	else if ((size_t)length > size)
		reply_status(request, -ERANGE);
	else
		fuse_reply_buf(request, bytes, length);
	free(bytes);
}

static ssize_t ask_host(struct node *node, fuse_req_t request, const char *name, char **value)
{
	const struct session_host *host = &((struct session *)fuse_req_userdata(request))->host;

	return host->get_xattr(host->context, node, name, fuse_req_ctx(request)->uid, value);
}

static ssize_t get_own(fuse_req_t request, fuse_ino_t number, const char *name, char **value)
{
	if (number == FUSE_ROOT_ID)
		return ask_host(NULL, request, name, value);
	return on_node(request, number, ask_host, request, name, value);
}

static void get_xattr(fuse_req_t request, fuse_ino_t number, const char *name, size_t size)
{
	char *value = NULL;
	bool own = has_prefix(name, SESSION_XATTR_PREFIX);
	ssize_t length = own ? get_own(request, number, name + strlen(SESSION_XATTR_PREFIX), &value)
			     : on_node(request, number, node_getxattr, name, &value);

	/* Our values may grow between the question for their length and the one for themselves. */
	if (own && !size && length >= 0 && number == FUSE_ROOT_ID)
		length = MIN(length + length / 4 + GROWTH_ROOM, XATTR_SIZE_MAX);
	reply_bytes(request, value, length, size);
}

/* Returns the new length. */
static size_t drop_hidden(fuse_req_t request, char *names, size_t length)
{
	bool privileged = fuse_req_ctx(request)->uid == 0;
	size_t kept = 0;

	for (size_t offset = 0; offset < length;) {
		const char *name = names + offset;
		size_t size = strlen(name) + 1;

		offset += size;
		if (has_prefix(name, SESSION_XATTR_PREFIX) ||
		    (!privileged && has_prefix(name, "trusted.")))
			continue;
		memmove(names + kept, name, size);
		kept += size;
	}
	return kept;
}

static ssize_t add_own(const struct session_host *host, char **names, size_t length)
{
	char *own = NULL;
	ssize_t own_length = host->list_xattrs(host->context, &own);
	char *all = own_length < 0 ? NULL : realloc(*names, length + own_length + 1);

	if (all) {
		memcpy(all + length, own, own_length);
		*names = all;
	}
	free(own);
	return all ? (ssize_t)length + own_length : -ENOMEM;
}

static void list_xattrs(fuse_req_t request, fuse_ino_t number, size_t size)
{
	const struct session *session = fuse_req_userdata(request);
	char *names = NULL;
	ssize_t length = on_node(request, number, node_listxattr, &names);

	if (length >= 0)
		length = (ssize_t)drop_hidden(request, names, length);
	/* The stats are wanted most when the backing mount is in trouble. */
	if (number == FUSE_ROOT_ID)
		length = add_own(&session->host, &names, MAX(length, 0));
	reply_bytes(request, names, length, size);
}

/*
 * A new ACL costs a file its setgid bit unless the caller is in the file's group. The backing mount
 * sees only us, and libfuse 3.14 does not pass on the kernel's verdict.
 */
static int set_backing_xattr(struct node *node, fuse_req_t request, const char *name,
			     const char *value, size_t size, int flags)
{
	if (value && strcmp(name, "system.posix_acl_access") == 0) {
		struct node_info info;
		int error = node_getattr(node, NULL, &info);

		if (error)
			return error;
		if (!client_may_keep_setgid(request, info.attributes.st_gid))
			flags |= BACKING_XATTR_CLEAR_SETGID;
	}
	return node_setxattr(node, name, value, size, flags);
}

static void set_xattr(fuse_req_t request, fuse_ino_t number, const char *name, const char *value,
		      size_t size, int flags)
{
	if (has_prefix(name, SESSION_XATTR_PREFIX)) {
		reply_status(request, -EPERM);
		return;
	}

	int error = on_node(request, number, set_backing_xattr, request, name, value, size, flags);

	/* An ACL changes the mode. */
	reply_expire_attributes(request, number);
	reply_status(request, error);
}

static void remove_xattr(fuse_req_t request, fuse_ino_t number, const char *name)
{
	struct session *session = fuse_req_userdata(request);

	if (strcmp(name, "security.capability") == 0)
		session->removed_capabilities = fuse_req_ctx(request)->pid;
	set_xattr(request, number, name, NULL, 0, 0);
}

void operations_add_xattrs(struct fuse_lowlevel_ops *operations)
{
	operations->getxattr = get_xattr;
	operations->listxattr = list_xattrs;
	operations->setxattr = set_xattr;
	operations->removexattr = remove_xattr;
}
