/* Making, moving and removing names. */
#include "private.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static struct call *create_for_path(struct backing *backing, const char *path,
				    ssize_t (*run)(struct call *call))
{
	return call_create(backing, &(struct backing_target){ .path = path }, run);
}

static ssize_t run_readlink(struct call *call)
{
	const char *name;

	if (!call->buffer)
		call->buffer = calloc(1, PATH_MAX + 1);
	if (!call->buffer)
		return -ENOMEM;

	int directory = resolve_parent(call->backing, call->path, &name);

	if (directory < 0)
		return directory;

	ssize_t length = errno_result(readlinkat(directory, name, call->buffer, PATH_MAX));

	close(directory);
	if (length == PATH_MAX)
		return -ENAMETOOLONG;
	return MIN(length, 0);
}

int backing_readlink(struct backing *backing, const char *path, char **text)
{
	struct call *call = create_for_path(backing, path, run_readlink);
	int error = (int)call_run(call);

	if (!error) {
		*text = call->buffer;
		call->buffer = NULL;
	}
	call_put(call);
	return error;
}

static int make_at(const struct call *call, int directory, const char *name, mode_t mode)
{
	if (S_ISDIR(mode))
		return errno_result(mkdirat(directory, name, mode & ALLPERMS));
	if (S_ISLNK(mode))
		return errno_result(symlinkat(call->text, directory, name));
	return errno_result(mknodat(directory, name, mode, call->creation.device));
}

static ssize_t run_make(struct call *call)
{
	const char *name;
	mode_t mode;
	int directory = resolve_parent(call->backing, call->path, &name);

	if (directory < 0)
		return directory;

	int error = owner_assume(&call->creation, &mode);

	if (!error)
		error = call_commit(call);
	if (!error)
		error = make_at(call, directory, name, mode);
	/* The name exists now, so a failure to stat it must not look like a failed create. */
	if (!error && attributes_read(call->backing, directory, name, 0, &call->attributes) < 0)
		error = -EIO;
	owner_resume();
	close(directory);
	return error;
}

int backing_make(struct backing *backing, const char *path, const struct backing_creation *what,
		 struct stat *attributes)
{
	struct call *call = create_for_path(backing, path, run_make);

	if (!call)
		return -ENOMEM;
	call->creation = *what;

	int error = what->link_text ? call_set_text(call, what->link_text) : 0;

	if (!error)
		error = (int)call_run(call);
	if (!error)
		*attributes = call->attributes;
	call_put(call);
	return error;
}

static int link_resolved(struct call *call, const struct resolved *existing)
{
	const char *name;
	int directory = resolve_parent(call->backing, call->text, &name);

	if (directory < 0)
		return directory;

	int error = call_commit(call);

	if (!error)
		error = errno_result(
			linkat(AT_FDCWD, existing->path, directory, name, AT_SYMLINK_FOLLOW));
	close(directory);
	return error;
}

static ssize_t run_link(struct call *call)
{
	struct resolved existing;
	int error = resolve_target(call, &existing);

	if (error)
		return error;
	error = link_resolved(call, &existing);
	resolved_finish(&existing);
	return error;
}

static int finish_with_text(struct call *call, const char *text)
{
	if (call && call_set_text(call, text) == 0)
		return call_finish(call);
	call_put(call);
	return -ENOMEM;
}

int backing_link(struct backing *backing, const struct backing_target *existing, const char *path)
{
	return finish_with_text(call_create_for_user(backing, existing, run_link), path);
}

static ssize_t run_remove(struct call *call)
{
	const char *name;
	int directory = resolve_parent(call->backing, call->path, &name);

	if (directory < 0)
		return directory;

	int error = call_commit(call);

	if (!error)
		error = errno_result(unlinkat(directory, name, call->flags));
	close(directory);
	return error;
}

int backing_remove(struct backing *backing, const char *path, bool directory)
{
	struct call *call = create_for_path(backing, path, run_remove);

	if (call)
		call->flags = directory ? AT_REMOVEDIR : 0;
	return call_finish(call);
}

static int rename_from(struct call *call, int from, const char *from_name)
{
	const char *to_name;
	int to = resolve_parent(call->backing, call->text, &to_name);

	if (to < 0)
		return to;

	int error = call_commit(call);

	if (!error)
		error = errno_result(renameat2(from, from_name, to, to_name, call->flags));
	close(to);
	return error;
}

static ssize_t run_rename(struct call *call)
{
	const char *name;
	int directory = resolve_parent(call->backing, call->path, &name);

	if (directory < 0)
		return directory;

	call->backing->renames++;
	int error = rename_from(call, directory, name);
	call->backing->renames--;

	close(directory);
	return error;
}

int backing_rename(struct backing *backing, const char *from, const char *to, unsigned flags)
{
	struct call *call = create_for_path(backing, from, run_rename);

	if (call) {
		call->flags = (int)flags;
		call->may_run_long = true; /* an object store copies what it renames */
	}
	return finish_with_text(call, to);
}
