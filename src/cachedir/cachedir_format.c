#include "cachedir_format.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include <larder/base/escape.h>
#include <larder/base/units.h>

static FILE *open_stream(const struct cachedir *dir, const char *name, int flags, const char *mode)
{
	int fd = openat(dir->fd, name, flags | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK, 0600);
	FILE *file = fd < 0 ? NULL : fdopen(fd, mode);

	if (fd >= 0 && !file)
		close(fd);
	return file;
}

/* Each line is a name, a space and an escaped value. */
static bool read_text(FILE *file, const char *name, char *value, size_t size)
{
	char line[ESCAPED_SIZE(PATH_MAX) + 32], *end;
	size_t length = strlen(name);

	if (!fgets(line, sizeof(line), file) || strncmp(line, name, length) != 0 ||
	    line[length] != ' ')
		return false;
	end = strchr(line, '\n');
	if (!end)
		return false;
	*end = '\0';
	return (size_t)snprintf(value, size, "%s", escape_undo(line + length + 1)) < size;
}

static bool read_number(FILE *file, const char *name, uint64_t *value)
{
	char text[32];

	return read_text(file, name, text, sizeof(text)) && units_parse_count(text, value) == 0;
}

static int read_fields(FILE *file, struct cachedir *dir)
{
	struct backing_identity *identity = &dir->identity;
	uint64_t version;

	if (!read_number(file, "larder-cache", &version))
		return -ENOMSG;
	if (version > CACHEDIR_FORMAT)
		return -EPROTONOSUPPORT;
	dir->outdated = version < CACHEDIR_FORMAT;
	if (version > 0 && read_text(file, "backing", dir->backing, sizeof(dir->backing)) &&
	    read_text(file, "type", identity->type, sizeof(identity->type)) &&
	    read_text(file, "source", identity->source, sizeof(identity->source)) &&
	    read_text(file, "point", identity->point, sizeof(identity->point)) &&
	    read_number(file, "size", &dir->default_size) && dir->default_size > 0)
		return 0;
	return -EBADMSG;
}

int cachedir_format_read(struct cachedir *dir)
{
	FILE *file = open_stream(dir, CACHEDIR_FORMAT_FILE, O_RDONLY, "r");
	int error;

	if (!file)
		return errno == ELOOP ? -ENOMSG : -errno;
	error = read_fields(file, dir);
	if (ferror(file) && errno != EISDIR)
		error = -errno;
	fclose(file);
	return error;
}

static void write_text(FILE *file, const char *name, const char *value)
{
	char text[ESCAPED_SIZE(PATH_MAX)];

	fprintf(file, "%s %s\n", name, escape_text(text, sizeof(text), value));
}

static int write_draft(const struct cachedir *dir)
{
	FILE *file = open_stream(dir, CACHEDIR_FORMAT_DRAFT, O_WRONLY | O_CREAT | O_TRUNC, "w");
	int error = 0;

	if (!file)
		return -errno;
	fprintf(file, "larder-cache %d\n", CACHEDIR_FORMAT);
	write_text(file, "backing", dir->backing);
	write_text(file, "type", dir->identity.type);
	write_text(file, "source", dir->identity.source);
	write_text(file, "point", dir->identity.point);
	fprintf(file, "size %" PRIu64 "\n", dir->default_size);
	if (fflush(file) != 0 || ferror(file) || fsync(fileno(file)) != 0)
		error = -errno;
	if (fclose(file) != 0 && !error)
		error = -errno;
	return error;
}

int cachedir_format_write(const struct cachedir *dir)
{
	int error = write_draft(dir);

	if (!error && renameat(dir->fd, CACHEDIR_FORMAT_DRAFT, dir->fd, CACHEDIR_FORMAT_FILE) != 0)
		error = -errno;
	if (error) {
		unlinkat(dir->fd, CACHEDIR_FORMAT_DRAFT, 0);
		return error;
	}
	return fsync(dir->fd) == 0 ? 0 : -errno;
}
