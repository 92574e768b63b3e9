#include "fuzz.h"

#include <fcntl.h>
#include <ftw.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include <larder/base/path.h>

static char directory[PATH_MAX];

void fuzz_fail(const char *file, int line, const char *condition)
{
	fprintf(stderr, "%s:%d: not true: %s\n", file, line, condition);
	abort();
}

static void fill(int fd, const void *data, size_t size)
{
	REQUIRE(pwrite(fd, data, size, 0) == (ssize_t)size && ftruncate(fd, size) == 0);
}

const char *fuzz_file(const void *data, size_t size)
{
	static char path[32];
	static int fd = -1;

	if (fd < 0) {
		fd = memfd_create("input", MFD_CLOEXEC);
		snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
	}
	fill(fd, data, size);
	return path;
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
	return remove(path);
}

static void remove_directory(void)
{
	nftw(directory, remove_entry, 16, FTW_DEPTH | FTW_PHYS);
}

const char *fuzz_directory(void)
{
	char pattern[PATH_MAX];

	if (*directory)
		return directory;
	REQUIRE(path_join(pattern, getenv("TMPDIR") ?: "/tmp", "larder-fuzz-XXXXXX") == 0);
	REQUIRE(mkdtemp(pattern) && realpath(pattern, directory));
	REQUIRE(atexit(remove_directory) == 0);
	return directory;
}

void fuzz_write(const char *name, const void *data, size_t size)
{
	char path[PATH_MAX];

	REQUIRE(path_join(path, fuzz_directory(), name) == 0);

	int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);

	fill(fd, data, size);
	close(fd);
}
