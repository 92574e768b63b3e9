#include "pending_list.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include <larder/control/control.h>
#include <larder/daemon/pending.h>

#include "cli.h"

static int create_list(FILE **list, struct problem *problem)
{
	int fd = memfd_create("larder-pending", MFD_CLOEXEC);

	*list = fd < 0 ? NULL : fdopen(fd, "w+");
	if (*list)
		return 0;

	int error = -errno;

	if (fd >= 0)
		close(fd);
	return problem_set(problem, error, "cannot list the pending changes: %s", strerror(-error));
}

static int finish_list(FILE *list, int error)
{
	if (error)
		fclose(list);
	else
		rewind(list);
	return error;
}

int pending_list_of_mount(const struct mount_info *mount, FILE **list, struct problem *problem)
{
	json_t *result = NULL;
	int error = create_list(list, problem);

	if (error)
		return error;
	error = control_request_with_file(mount, "pending", json_object(), fileno(*list), NULL,
					  &result, problem);
	json_decref(result);
	return finish_list(*list, error);
}

static int read_cache(const char *path, FILE *list, struct problem *problem)
{
	struct writeback *writeback = NULL;
	struct cachedir *dir;
	int error = cli_open_cache(path, "give its mountpoint instead", &dir, problem);

	if (error)
		return error;
	error = writeback_open(dir, WRITEBACK_READ, &writeback, problem);
	if (!error && (error = pending_print(writeback, list)))
		problem_set(problem, error, "cannot list the pending changes in %s: %s", path,
			    strerror(-error));
	writeback_close(writeback);
	cachedir_close(dir);
	return error;
}

int pending_list_of_cache(const char *path, FILE **list, struct problem *problem)
{
	return create_list(list, problem) ?: finish_list(*list, read_cache(path, *list, problem));
}

int pending_list_next(FILE *list, json_t **item, struct problem *problem)
{
	json_decref(*item);
	*item = NULL;
	if (ungetc(fgetc(list), list) == EOF && !ferror(list))
		return 0;
	*item = json_loadf(list, JSON_DISABLE_EOF_CHECK, NULL);
	if (fgetc(list) == '\n' && pending_text(*item, "path") && pending_text(*item, "state") &&
	    pending_text(*item, "change"))
		return 1;
	json_decref(*item);
	*item = NULL;
	return problem_set(problem, -EBADMSG, "cannot understand the list of pending changes");
}
