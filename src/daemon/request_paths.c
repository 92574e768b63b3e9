#include "request_paths.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include <larder/base/escape.h>
#include <larder/control/control.h>

#define MAX_MESSAGES   16
#define MAX_PATH_SHOWN 1024

static ssize_t read_whole(int file, char **paths)
{
	struct stat status;

	if (fstat(file, &status) < 0)
		return -errno;
	if ((uint64_t)status.st_size > CONTROL_FILE_MAX)
		return -E2BIG;
	*paths = calloc(1, status.st_size + 1);
	if (!*paths)
		return -ENOMEM;
	return pread(file, *paths, status.st_size, 0) == status.st_size ? status.st_size : -EIO;
}

ssize_t request_paths_read(struct control_request *request, char **paths)
{
	int file = control_request_file(request);

	*paths = NULL;
	if (file < 0)
		return file;

	ssize_t size = read_whole(file, paths);

	close(file);
	return size;
}

void request_paths_add_failure(json_t *messages, const char *mountpoint, const char *path,
			       const char *reason)
{
	char whole[MAX_PATH_SHOWN], text[MAX_PATH_SHOWN];

	if (json_array_size(messages) == MAX_MESSAGES)
		return;
	path += strspn(path, "/");
	snprintf(whole, sizeof(whole), "%.400s%s%.600s", mountpoint, *path ? "/" : "", path);
	json_array_append_new(
		messages, json_sprintf("%s: %s", escape_text(text, sizeof(text), whole), reason));
}
