/* Whether a user may use a file, judged by its mode and POSIX ACL as the kernel would. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <sys/stat.h>

#define PERMISSION_ACL_XATTR "system.posix_acl_access"

/* A user without capabilities. */
struct credentials {
	uid_t uid;
	gid_t gid;
	size_t group_count;
	gid_t *groups;
};

/* Whether permission_allows() needs the file's ACL. */
bool permission_needs_acl(const struct credentials *user, const struct stat *file);
/*
 * `wanted` is of R_OK, W_OK and X_OK. `acl` is the value of PERMISSION_ACL_XATTR, and `acl_size` is
 * 0 if the file has none. An ACL that is malformed allows nothing.
 */
bool permission_allows(const struct credentials *user, const struct stat *file, const void *acl,
		       size_t acl_size, int wanted);
/* Whether the user may search every directory above the absolute `path`. May block. */
bool permission_reaches(const struct credentials *user, const char *path);
