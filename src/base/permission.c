#include <larder/base/permission.h>

#include <endian.h>
#include <errno.h>
#include <limits.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <stdio.h>
#include <string.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <larder/base/util.h>

#define ACL_SIZE_MAX 65536

static bool is_member(const struct credentials *user, gid_t group)
{
	for (size_t i = 0; i < user->group_count; i++)
		if (user->groups[i] == group)
			return true;
	return user->gid == group;
}

static bool covers(unsigned granted, int wanted)
{
	return (granted & (unsigned)wanted) == (unsigned)wanted;
}

/* The entries are in the order of their tags, and the mode's group bits are the ACL's mask. */
static bool acl_allows(const struct credentials *user, const struct stat *file, const char *acl,
		       size_t size, int wanted)
{
	struct posix_acl_xattr_entry entry;
	unsigned mask = file->st_mode >> 3;
	bool in_a_group = false;

	for (size_t at = sizeof(struct posix_acl_xattr_header); at + sizeof(entry) <= size;
	     at += sizeof(entry)) {
		memcpy(&entry, acl + at, sizeof(entry));

		unsigned tag = le16toh(entry.e_tag), granted = le16toh(entry.e_perm);
		uint32_t id = tag == ACL_GROUP_OBJ ? file->st_gid : le32toh(entry.e_id);

		if (tag == ACL_USER && id == user->uid)
			return covers(granted & mask, wanted);
		if (tag == ACL_OTHER)
			return !in_a_group && covers(granted, wanted);
		if ((tag != ACL_GROUP_OBJ && tag != ACL_GROUP) || !is_member(user, id))
			continue;
		if (covers(granted & mask, wanted))
			return true;
		in_a_group = true;
	}
	return false;
}

bool permission_needs_acl(const struct credentials *user, const struct stat *file)
{
	return file->st_uid != user->uid && (file->st_mode & S_IRWXG);
}

bool permission_allows(const struct credentials *user, const struct stat *file, const void *acl,
		       size_t acl_size, int wanted)
{
	if (file->st_uid == user->uid)
		return covers(file->st_mode >> 6, wanted);
	if (acl_size && permission_needs_acl(user, file))
		return acl_allows(user, file, acl, acl_size, wanted);
	return covers(file->st_mode >> (is_member(user, file->st_gid) ? 3 : 0), wanted);
}

static bool may_search(const struct credentials *user, const char *directory)
{
	char acl[ACL_SIZE_MAX];
	struct stat status;

	if (stat(directory, &status) < 0)
		return false;

	ssize_t size = getxattr(directory, PERMISSION_ACL_XATTR, acl, sizeof(acl));

	if (size < 0 && errno != ENODATA && errno != EOPNOTSUPP)
		return false;
	return permission_allows(user, &status, acl, MAX(size, 0), X_OK);
}

bool permission_reaches(const struct credentials *user, const char *path)
{
	char directory[PATH_MAX];

	for (const char *slash = path; slash; slash = strchr(slash + 1, '/')) {
		(void)snprintf(directory, sizeof(directory), "%.*s", (int)(slash + 1 - path), path);
		if (!may_search(user, directory))
			return false;
	}
	return true;
}
