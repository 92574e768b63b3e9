/* Names the files under data/, and does all I/O on them. */
#include "disk.h"

#include <dirent.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include <larder/base/seam.h>
#include <larder/base/syscall.h>

#define PATH_SIZE 64

/* Files made at about the same time share a bucket, so a small cache has few directories. */
unsigned disk_bucket_of(uint64_t serial)
{
	return (serial / 1024) % DISK_BUCKETS;
}

static void format_bucket(char path[PATH_SIZE], unsigned bucket)
{
	(void)snprintf(path, PATH_SIZE, "data/%02x", bucket);
}

static void format_path(char path[PATH_SIZE], const struct disk_file *file)
{
	(void)snprintf(path, PATH_SIZE, "data/%02x/%" PRIx64 "-%" PRIx64,
		       disk_bucket_of(file->serial), file->id, file->serial);
}

static int open_file(const struct disk_file *file, int flags)
{
	char path[PATH_SIZE];
	int error = seam_fault(SEAM_CACHE);

	format_path(path, file);
	if (error)
		return error;
	return errno_result(
		openat(file->directory, path, flags | O_NOATIME | O_NOFOLLOW | O_CLOEXEC, 0600));
}

static int create_file(const struct disk_file *file)
{
	const int flags = O_WRONLY | O_CREAT | O_TRUNC;
	char bucket[PATH_SIZE];
	int fd = open_file(file, flags);

	if (fd != -ENOENT)
		return fd;
	format_bucket(bucket, disk_bucket_of(file->serial));
	if ((mkdirat(file->directory, "data", 0700) < 0 && errno != EEXIST) ||
	    (mkdirat(file->directory, bucket, 0700) < 0 && errno != EEXIST))
		return -errno;
	return open_file(file, flags);
}

/*
 * Fails if the file is missing or shorter than its extent. Writing to such a file would leave holes
 * that pass for cached bytes.
 */
static int open_intact(const struct disk_file *file, int flags)
{
	struct stat attributes;
	int fd = open_file(file, flags);

	if (fd < 0)
		return fd;

	int error = errno_result(fstat(fd, &attributes));

	if (!error && (uint64_t)attributes.st_size < file->extent)
		error = -EUCLEAN;
	if (!error)
		return fd;
	close(fd);
	return error;
}

int disk_open(const struct disk_file *file)
{
	return open_intact(file, O_RDONLY);
}

static int open_for_writing(const struct disk_file *file)
{
	return file->extent ? open_intact(file, O_WRONLY) : create_file(file);
}

static int close_after(int fd, int error)
{
	int late = errno_result(close(fd));

	return error ? error : late;
}

int disk_read(const struct disk_file *file, void *buffer, size_t count, uint64_t offset)
{
	int fd = open_file(file, O_RDONLY);

	if (fd < 0)
		return fd;

	int error = seam_fault(SEAM_CACHE);

	for (size_t done = 0; !error && done < count;) {
		ssize_t piece = errno_result(
			pread(fd, (char *)buffer + done, count - done, (off_t)(offset + done)));

		if (piece > 0)
			done += piece;
		else
			error = piece ? (int)piece : -EUCLEAN;
	}
	return close_after(fd, error);
}

int disk_write(const struct disk_file *file, const void *bytes, size_t count, uint64_t offset)
{
	int fd = open_for_writing(file);

	if (fd < 0)
		return fd;

	int error = seam_fault(SEAM_CACHE);

	for (size_t done = 0; !error && done < count;) {
		ssize_t piece = errno_result(pwrite(fd, (const char *)bytes + done, count - done,
						    (off_t)(offset + done)));

		if (piece > 0)
			done += piece;
		else
			error = piece ? (int)piece : -ENOSPC;
	}
	return close_after(fd, error);
}

int disk_resize(const struct disk_file *file, uint64_t size)
{
	int fd = open_for_writing(file);

	return fd < 0 ? fd : close_after(fd, errno_result(ftruncate(fd, (off_t)size)));
}

int disk_zero(const struct disk_file *file, uint64_t offset, uint64_t count)
{
	const int mode = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;
	int fd = open_for_writing(file);

	if (fd < 0)
		return fd;
	return close_after(fd, errno_result(fallocate(fd, mode, (off_t)offset, (off_t)count)));
}

int disk_remove(const struct disk_file *file)
{
	char path[PATH_SIZE];
	int error = seam_fault(SEAM_CACHE);

	format_path(path, file);
	if (!error)
		error = errno_result(unlinkat(file->directory, path, 0));
	return error == -ENOENT ? 0 : error;
}

int disk_space(int directory, struct statvfs *space)
{
	return errno_result(fstatvfs(directory, space));
}

/* A name is ours only if we would spell it exactly so, in this very bucket. */
static bool parse_name(const char *bucket, const char *name, struct disk_file *file)
{
	size_t bucket_length = strlen(bucket);
	char path[PATH_SIZE];
	char *end;

	file->id = strtoull(name, &end, 16);
	if (*end != '-')
		return false;
	file->serial = strtoull(end + 1, NULL, 16);
	format_path(path, file);
	return strncmp(path, bucket, bucket_length) == 0 &&
	       strcmp(path + bucket_length + 1, name) == 0;
}

static int visit_files(DIR *stream, const char *bucket, struct disk_file *file, disk_visitor *visit,
		       void *context)
{
	for (;;) {
		errno = 0;

		const struct dirent *entry = readdir(stream);

		if (!entry)
			return -errno;
		if (parse_name(bucket, entry->d_name, file))
			visit(context, file);
	}
}

int disk_scan(int directory, unsigned number, disk_visitor *visit, void *context)
{
	struct disk_file file = { .directory = directory };
	char bucket[PATH_SIZE];

	format_bucket(bucket, number);

	int fd = errno_result(
		openat(directory, bucket, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC));

	if (fd < 0)
		return fd == -ENOENT ? 0 : fd;

	DIR *stream = fdopendir(fd);

	if (!stream)
		return close_after(fd, -errno);

	int error = visit_files(stream, bucket, &file, visit, context);

	closedir(stream);
	return error;
}
