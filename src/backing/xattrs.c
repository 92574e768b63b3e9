/* Extended attributes. */
#include "private.h"

#include <endian.h>
#include <fcntl.h>
#include <linux/limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/xattr.h>
#include <unistd.h>

/* Room for the values that are packed along with the names. */
#define PACKED_VALUES_LIMIT 4096

/* Returns the packed length. A value that cannot be read now is asked for when it is wanted. */
static size_t pack(const char *path, const char *names, size_t names_length, char *packed)
{
	size_t room = PACKED_VALUES_LIMIT;
	char *end = packed;

	for (const char *name = names; name < names + names_length; name += strlen(name) + 1) {
		char *header = stpcpy(end, name) + 1;
		char *value = header + sizeof(uint32_t);
		ssize_t length = room ? getxattr(path, name, value, room) : -1;
		uint32_t encoded = htole32((uint32_t)length);

		memcpy(header, &encoded, sizeof(encoded));
		length = MAX(length, 0);
		room -= length;
		end = value + length;
	}
	return end - packed;
}

/* NFS shows no names to one who may not read the file, which must not pass for a file with none. */
static bool is_withheld(const struct call *call, const char *path)
{
	const mode_t everyone = S_IRUSR | S_IRGRP | S_IROTH;
	struct statx found;

	if (strcmp(call->backing->identity.type, "nfs4") != 0 ||
	    statx(AT_FDCWD, path, AT_STATX_DONT_SYNC, STATX_MODE, &found) < 0 ||
	    (found.stx_mode & everyone) == everyone)
		return false;
	return faccessat(AT_FDCWD, path, R_OK, AT_EACCESS) < 0 && errno == EACCES;
}

static ssize_t load(struct call *call, const char *path, char *names)
{
	ssize_t length = errno_result(listxattr(path, names, XATTR_LIST_MAX));

	call->may_be_too_big = true;
	if (length < 0)
		return length == -ENOSYS ? -EOPNOTSUPP : length;
	if (is_withheld(call, path))
		return -EACCES;
	/* At worst every byte of the list ends a name, and each name gains a length. */
	call->buffer = malloc((length + 1) * (1 + sizeof(uint32_t)) + PACKED_VALUES_LIMIT);
	if (!call->buffer)
		return -ENOMEM;
	names[length] = '\0';
	return (ssize_t)pack(path, names, length, call->buffer);
}

static ssize_t run_load(struct call *call)
{
	struct resolved target;
	ssize_t result = resolve_target(call, &target);

	if (result)
		return result;

	char *names = malloc(XATTR_LIST_MAX + 1);

	result = names ? load(call, target.path, names) : -ENOMEM;
	free(names);
	resolved_finish(&target);
	return result;
}

ssize_t backing_load_xattrs(struct backing *backing, const struct backing_target *target,
			    char **packed)
{
	struct call *call = call_create_for_user(backing, target, run_load);
	ssize_t length = call_run(call);

	if (length >= 0) {
		*packed = call->buffer;
		call->buffer = NULL;
	}
	call_put(call);
	return length;
}

static ssize_t run_get(struct call *call)
{
	struct resolved target;
	ssize_t result = resolve_target(call, &target);

	if (result)
		return result;
	result = errno_result(getxattr(target.path, call->text, call->buffer, call->count));
	resolved_finish(&target);
	return result;
}

static int set_name_and_buffer(struct call *call, const char *name, size_t size)
{
	if (!call)
		return -ENOMEM;
	call->may_be_too_big = true;
	call->count = size;
	call->buffer = malloc(size + 1);
	return call->buffer ? call_set_text(call, name) : -ENOMEM;
}

ssize_t backing_getxattr(struct backing *backing, const struct backing_target *target,
			 const char *name, void *value, size_t size)
{
	struct call *call = call_create_for_user(backing, target, run_get);
	ssize_t length = set_name_and_buffer(call, name, size);

	if (!length)
		length = call_run(call);
	if (length > 0 && size)
		memcpy(value, call->buffer, length);
	call_put(call);
	return length;
}

static int set_value(const struct call *call, const char *path)
{
	int flags = call->flags & ~BACKING_XATTR_CLEAR_SETGID;
	struct stat attributes;

	if (setxattr(path, call->text, call->buffer, call->count, flags) < 0)
		return -errno;
	if (flags == call->flags)
		return 0;
	if (stat(path, &attributes) < 0)
		return -errno;
	if (!(attributes.st_mode & S_ISGID))
		return 0;
	return errno_result(chmod(path, attributes.st_mode & ALLPERMS & ~S_ISGID));
}

static ssize_t run_set(struct call *call)
{
	struct resolved target;
	int error = resolve_target(call, &target);

	if (error)
		return error;
	error = call_commit(call);
	if (!error && call->buffer)
		error = set_value(call, target.path);
	else if (!error)
		error = errno_result(removexattr(target.path, call->text));
	resolved_finish(&target);
	return error;
}

int backing_setxattr(struct backing *backing, const struct backing_target *target, const char *name,
		     const void *value, size_t size, int flags)
{
	struct call *call = call_create_for_user(backing, target, run_set);
	int error = call ? 0 : -ENOMEM;

	if (!error)
		error = value ? set_name_and_buffer(call, name, size) : call_set_text(call, name);
	if (!error) {
		if (value)
			memcpy(call->buffer, value, size);
		call->flags = flags;
		error = (int)call_run(call);
	}
	call_put(call);
	return error;
}
