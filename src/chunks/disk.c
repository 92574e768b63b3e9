/* Names the files under data/, and does all I/O on them. */
#include <larder/chunks/disk.h>

#include <dirent.h>
#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include <larder/base/seam.h>
#include <larder/base/syscall.h>
#include <larder/base/util.h>

#define PATH_SIZE 64

/* Zeros are left out in aligned runs of this size. Shorter ones would only fragment the file. */
#define ZERO_RUN (16 * KIB)

/* A shorter read is not the kernel's read-ahead at its full length, and gains from the disk's. */
#define LEAST_DIRECT_READ (512 * KIB)
#define SAMPLED_PAGES	  256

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
 * Fails if the file is missing or shorter than its least length. Writing to such a file would leave
 * holes that pass for cached bytes.
 */
static int open_intact(const struct disk_file *file, int flags)
{
	struct stat attributes;
	int fd = open_file(file, flags);

	if (fd < 0)
		return fd;

	int error = errno_result(fstat(fd, &attributes));

	if (!error && (uint64_t)attributes.st_size < file->length)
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
	return file->length ? open_intact(file, O_WRONLY) : create_file(file);
}

static int close_after(int fd, int error)
{
	int late = errno_result(close(fd));

	return error ? error : late;
}

static int read_all(int fd, void *buffer, size_t count, uint64_t offset)
{
	int error = seam_fault(SEAM_CACHE);

	for (size_t done = 0; !error && done < count;) {
		ssize_t piece = errno_result(
			pread(fd, (char *)buffer + done, count - done, (off_t)(offset + done)));

		if (piece > 0)
			done += piece;
		else
			error = piece ? (int)piece : -EUCLEAN;
	}
	return error;
}

static bool is_mostly_in_ram(int fd, size_t count, uint64_t offset)
{
	size_t pages = MIN(count / getpagesize(), SAMPLED_PAGES), length = pages * getpagesize();
	void *mapping = mmap(NULL, length, PROT_READ, MAP_SHARED, fd, (off_t)offset);
	unsigned char in_ram[SAMPLED_PAGES] = { 0 };
	size_t found = 0;

	if (mapping == MAP_FAILED)
		return true;
	(void)mincore(mapping, length, in_ram);
	munmap(mapping, length);
	for (size_t i = 0; i < pages; i++)
		found += in_ram[i] & 1;
	return found > pages / 2;
}

/*
 * The kernel keeps what it reads through the mount in pages of its own. To fill the pages of the
 * copy as well would take most of the time of a long read, and twice the RAM.
 */
static bool try_direct(int fd, const void *buffer, size_t count, uint64_t offset)
{
	return count >= LEAST_DIRECT_READ &&
	       ((uintptr_t)buffer | count | offset) % getpagesize() == 0 &&
	       !is_mostly_in_ram(fd, count, offset) &&
	       fcntl(fd, F_SETFL, O_DIRECT | O_NOATIME) == 0;
}

int disk_read(const struct disk_file *file, void *buffer, size_t count, uint64_t offset)
{
	int fd = open_file(file, O_RDONLY);

	if (fd < 0)
		return fd;

	bool direct = try_direct(fd, buffer, count, offset);
	int error = read_all(fd, buffer, count, offset);

	/* Some filesystems take O_DIRECT, and refuse it only when it is used. */
	if (error == -EINVAL && direct && fcntl(fd, F_SETFL, O_NOATIME) == 0)
		error = read_all(fd, buffer, count, offset);
	return close_after(fd, error);
}

static int write_all(int fd, const void *bytes, size_t count, uint64_t offset)
{
	int error = seam_fault(SEAM_CACHE);

	for (size_t done = 0; !error && done < count;) {
		ssize_t piece = errno_result(pwrite(fd, (const char *)bytes + done, count - done,
						    (off_t)(offset + done)));

		if (piece > 0)
			done += piece;
		else
			error = piece ? (int)piece : -ENOSPC;
	}
	return error;
}

int disk_write(const struct disk_file *file, const void *bytes, size_t count, uint64_t offset)
{
	int fd = open_for_writing(file);

	return fd < 0 ? fd : close_after(fd, write_all(fd, bytes, count, offset));
}

int disk_resize(const struct disk_file *file, uint64_t size)
{
	int fd = open_for_writing(file);

	return fd < 0 ? fd : close_after(fd, errno_result(ftruncate(fd, (off_t)size)));
}

/* The kernel grants a write lease only then. An open that breaks it sends a signal that is ignored.
 */
int disk_check_unused(const struct disk_file *file)
{
	int fd = open_file(file, O_RDONLY);

	if (fd < 0)
		return fd;

	bool unused = fcntl(fd, F_SETSIG, SIGURG) == 0 && fcntl(fd, F_SETLEASE, F_WRLCK) == 0;

	return close_after(fd, unused ? 0 : -EBUSY);
}

/* Holes */

static int punch(int fd, uint64_t offset, uint64_t count)
{
	return errno_result(fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)offset,
				      (off_t)count));
}

static int extend(int fd, uint64_t length)
{
	struct stat attributes;

	if (fstat(fd, &attributes) < 0)
		return -errno;
	return (uint64_t)attributes.st_size < length ? errno_result(ftruncate(fd, (off_t)length))
						     : 0;
}

/* The range is cut at the file's end, since a filesystem may refuse one beyond its own limit. */
int disk_punch(const struct disk_file *file, uint64_t offset, uint64_t count)
{
	struct stat attributes;
	int fd = open_intact(file, O_WRONLY);

	if (fd < 0)
		return fd;
	if (fstat(fd, &attributes) < 0)
		return close_after(fd, -errno);

	uint64_t end = MIN(offset + count, round_up(attributes.st_size, attributes.st_blksize));

	return close_after(fd, offset < end ? punch(fd, offset, end - offset) : 0);
}

int disk_zero(const struct disk_file *file, uint64_t offset, uint64_t count)
{
	int fd = open_for_writing(file);

	return fd < 0 ? fd
		      : close_after(fd, punch(fd, offset, count) ?: extend(fd, offset + count));
}

bool disk_is_all_zeros(const char *bytes, size_t count)
{
	return !count || (!bytes[0] && memcmp(bytes, bytes + 1, count - 1) == 0);
}

/* Returns the end of the run of zeros, or with `zeros` false of other bytes, that is at `start`. */
static size_t run_end(const char *bytes, size_t count, size_t start, uint64_t block_size,
		      bool zeros)
{
	size_t step = MAX(ZERO_RUN, block_size);

	while (start < count && disk_is_all_zeros(bytes + start, MIN(step, count - start)) == zeros)
		start += step;
	return MIN(start, count);
}

uint64_t disk_sparse_size(const char *bytes, size_t count, uint64_t block_size)
{
	uint64_t size = 0;

	for (size_t end = 0; end < count;) {
		size_t start = run_end(bytes, count, end, block_size, true);

		end = run_end(bytes, count, start, block_size, false);
		size += round_up(end - start, block_size);
	}
	return size;
}

static int write_runs(int fd, const char *bytes, size_t count, uint64_t offset, uint64_t block_size)
{
	int error = 0;

	for (size_t end = 0; end < count && !error;) {
		size_t start = run_end(bytes, count, end, block_size, true);

		end = run_end(bytes, count, start, block_size, false);
		error = write_all(fd, bytes + start, end - start, offset + start);
	}
	return error;
}

/* The punch is for what a power cut may have left in the range. */
int disk_write_sparse(const struct disk_file *file, const char *bytes, uint64_t count,
		      uint64_t offset, uint64_t block_size)
{
	if (bytes && run_end(bytes, count, 0, block_size, false) == count)
		return disk_write(file, bytes, count, offset);

	int fd = open_for_writing(file);

	if (fd < 0)
		return fd;

	int error = file->length ? punch(fd, offset, count) : 0;

	if (!error || error == -EOPNOTSUPP)
		error = bytes ? write_runs(fd, bytes, count, offset, block_size) : 0;
	return close_after(fd, error ?: extend(fd, offset + count));
}

static int check_zeros(int fd, uint64_t offset, uint64_t end)
{
	char buffer[ZERO_RUN];

	while (offset < end) {
		off_t data = lseek(fd, (off_t)offset, SEEK_DATA);

		if (data < 0)
			return errno == ENXIO ? 0 : -errno;

		size_t count = MIN(sizeof(buffer), end - MIN((uint64_t)data, end));
		int error = read_all(fd, buffer, count, data);

		if (error || !disk_is_all_zeros(buffer, count))
			return error ?: -EUCLEAN;
		offset = data + count;
	}
	return 0;
}

int disk_check_zeros(const struct disk_file *file, uint64_t offset, uint64_t count)
{
	int fd = disk_open(file);

	return fd < 0 ? fd : close_after(fd, check_zeros(fd, offset, offset + count));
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

/* A seek past the longest file that the filesystem can hold fails, and changes nothing. */
uint64_t disk_max_file_size(int directory, const char *any_file)
{
	int fd = openat(directory, any_file, O_RDONLY | O_NOFOLLOW | O_CLOEXEC);
	struct rlimit limit = { .rlim_cur = RLIM_INFINITY };
	uint64_t size = 0;

	for (uint64_t bit = (uint64_t)1 << 62; bit; bit /= 2)
		if (fd < 0 || lseek(fd, (off_t)(size + bit), SEEK_SET) >= 0)
			size += bit;
	if (fd >= 0)
		close(fd);
	(void)getrlimit(RLIMIT_FSIZE, &limit);
	return MIN(size, limit.rlim_cur);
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
