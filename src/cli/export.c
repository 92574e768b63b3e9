#include "export.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <unistd.h>

#include <larder/base/escape.h>
#include <larder/base/log.h>
#include <larder/base/path.h>
#include <larder/base/units.h>
#include <larder/control/control.h>

#include "cli.h"
#include "pending_list.h"

struct export_run {
	const char *directory;
	int fd;
	uint64_t files, bytes, left_out, failures;
};

/* Opens the directory `name`, after making it if need be, and closes `parent`. */
static int descend(int parent, const char *name, mode_t mode, int flags)
{
	int fd = mkdirat(parent, name, mode) == 0 || errno == EEXIST
			 ? openat(parent, name, O_PATH | O_DIRECTORY | O_CLOEXEC | flags)
			 : -1;
	int result = fd < 0 ? -errno : fd;

	close(parent);
	return result;
}

/* As mkdir -p. What it makes is private, since the files may come from private directories. */
static int open_top(const char *directory)
{
	char path[PATH_MAX], *rest = path;
	int fd = path_absolute(path, directory);

	if (!fd && (fd = open("/", O_PATH | O_CLOEXEC)) < 0)
		return -errno;
	for (const char *name; fd >= 0 && (name = strsep(&rest, "/"));)
		if (*name)
			fd = descend(fd, name, 0700, 0);
	return fd;
}

/* Makes and opens the directories of `*path`, and leaves `*path` at its last name. */
static int open_parent(int top, char **path)
{
	int fd = fcntl(top, F_DUPFD_CLOEXEC, 0);

	if (fd < 0)
		return -errno;
	while (fd >= 0 && strchr(*path, '/')) {
		const char *name = strsep(path, "/");

		fd = descend(fd, strcmp(name, "..") == 0 ? "" : name, 0777, O_NOFOLLOW);
	}
	return fd;
}

/* Keeps holes. Returns the size. */
static off_t copy_bytes(int source, int target)
{
	off_t offset = 0, end;

	while ((offset = lseek(source, offset, SEEK_DATA)) >= 0) {
		end = lseek(source, offset, SEEK_HOLE);
		if (end < 0 || lseek(target, offset, SEEK_SET) < 0 ||
		    sendfile(target, source, &offset, (size_t)(end - offset)) < 0)
			return -errno;
	}
	if (errno != ENXIO)
		return -errno;
	end = lseek(source, 0, SEEK_END);
	return end < 0 || ftruncate(target, end) != 0 ? -errno : end;
}

static off_t fill_file(int target, const json_t *file)
{
	const char *data_path = pending_text(file, "data_path");
	char path[ESCAPED_SIZE(PATH_MAX)];

	if (!data_path)
		return 0;
	snprintf(path, sizeof(path), "%s", data_path);

	int source = open(escape_undo(path), O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);

	if (source < 0)
		return -errno;

	off_t size = copy_bytes(source, target);

	close(source);
	return size;
}

/* Set-id bits are dropped, because the copy belongs to whoever exports. */
static int export_file(struct export_run *run, int parent, const char *name, const json_t *file)
{
	const struct timespec times[2] = { { .tv_nsec = UTIME_OMIT },
					   { (time_t)control_number(file, "seconds"),
					     (long)control_number(file, "nanoseconds") } };
	int fd = openat(parent, name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);

	if (fd < 0)
		return -errno;

	off_t size = fill_file(fd, file);

	/* The bytes are what counts: a target such as FAT may keep neither modes nor times. */
	(void)fchmod(fd, control_number(file, "mode") & 0777);
	(void)futimens(fd, times);
	if (size >= 0 && fsync(fd) != 0)
		size = -errno;
	if (close(fd) != 0 && size >= 0)
		size = -errno;
	if (size < 0) {
		unlinkat(parent, name, 0);
		return (int)size;
	}
	run->files++;
	run->bytes += (uint64_t)size;
	return 0;
}

static int create(struct export_run *run, int parent, const char *name, const json_t *file)
{
	char text[ESCAPED_SIZE(PATH_MAX)];

	if (S_ISDIR(control_number(file, "mode")))
		return mkdirat(parent, name, 0777) == 0 || errno == EEXIST ? 0 : -errno;
	if (!pending_text(file, "link_text"))
		return export_file(run, parent, name, file);
	snprintf(text, sizeof(text), "%s", pending_text(file, "link_text"));
	return symlinkat(escape_undo(text), parent, name) == 0 ? 0 : -errno;
}

static int export_item(struct export_run *run, const json_t *item)
{
	char *path = strdup(pending_text(item, "path")), *name = path;

	if (!path)
		return -ENOMEM;
	escape_undo(path);

	int parent = open_parent(run->fd, &name);
	int error = parent < 0 ? parent : create(run, parent, name, json_object_get(item, "file"));

	if (parent >= 0)
		close(parent);
	free(path);
	return error;
}

static const char *explain(int error)
{
	if (error == -ENOENT)
		return "its bytes have left the cache; it may just have been sent";
	if (error == -EEXIST)
		return "it exists, and an export overwrites nothing; name a new directory";
	return strerror(-error);
}

static void take_item(struct export_run *run, const json_t *item)
{
	struct problem shown;
	int error;

	if (strcmp(pending_text(item, "change"), "made") != 0 &&
	    !json_is_true(json_object_get(json_object_get(item, "file"), "has_data"))) {
		run->left_out++;
		return;
	}
	error = export_item(run, item);
	if (!error)
		return;
	run->failures++;
	problem_set(&shown, error, "%s", pending_text(item, "path"));
	log_error("cannot export %s/%s: %s", run->directory, escape_undo(shown.text),
		  explain(error));
}

int export_run(FILE *list, const char *directory)
{
	struct export_run run = { .directory = directory, .fd = open_top(directory) };
	struct problem problem;
	json_t *item = NULL;
	int result;

	if (run.fd < 0) {
		log_error("cannot make the directory %s: %s", directory, strerror(-run.fd));
		return EXIT_FAILURE;
	}
	while ((result = pending_list_next(list, &item, &problem)) > 0)
		take_item(&run, item);
	close(run.fd);
	printf("exported %" PRIu64 " file%s (%s)", run.files, units_plural(run.files),
	       units_size(run.bytes).text);
	if (run.left_out)
		printf("; left out %" PRIu64 " change%s to names or attributes alone", run.left_out,
		       units_plural(run.left_out));
	putchar('\n');
	if (result < 0)
		return cli_fail(&problem);
	return run.failures ? EXIT_FAILURE : EXIT_SUCCESS;
}
