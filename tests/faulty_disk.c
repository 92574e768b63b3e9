/*
 * What a power cut would be sure to leave of write-back's directory, for tests/larder-faulty. Each
 * sync there saves a copy in the directory LARDER_DURABLE: a file's bytes under its inode number,
 * and the directory's entries under "names". tests/support/power.py puts them back.
 */
#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static void write_bytes(FILE *copy, const char *path)
{
	FILE *original = fopen(path, "re");
	char buffer[BUFSIZ];

	if (!original)
		abort();
	for (size_t count; (count = fread(buffer, 1, sizeof(buffer), original));)
		fwrite(buffer, 1, count, copy);
	fclose(original);
}

static void write_names(FILE *copy, const char *path)
{
	DIR *directory = opendir(path);

	if (!directory)
		abort();
	for (const struct dirent *entry; (entry = readdir(directory));)
		if (entry->d_type == DT_REG)
			fprintf(copy, "%s %ju\n", entry->d_name, (uintmax_t)entry->d_ino);
	closedir(directory);
}

static void save(const char *durable, const char *path, const struct stat *file)
{
	char draft[PATH_MAX], final[PATH_MAX];

	snprintf(draft, sizeof(draft), "%s/draft", durable);
	if (S_ISDIR(file->st_mode))
		snprintf(final, sizeof(final), "%s/names", durable);
	else
		snprintf(final, sizeof(final), "%s/%ju", durable, (uintmax_t)file->st_ino);

	FILE *copy = fopen(draft, "we");

	if (!copy)
		abort();
	(S_ISDIR(file->st_mode) ? write_names : write_bytes)(copy, path);
	if (fclose(copy) != 0 || rename(draft, final) != 0)
		abort();
}

static void note_sync(int fd)
{
	static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
	const char *durable = getenv("LARDER_DURABLE");
	char path[32], name[PATH_MAX] = "";
	struct stat file;

	snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
	if (!durable || readlink(path, name, sizeof(name) - 1) < 0 || !strstr(name, "/pending") ||
	    fstat(fd, &file) != 0)
		return;
	pthread_mutex_lock(&mutex);
	save(durable, path, &file);
	pthread_mutex_unlock(&mutex);
}

/* The linker's --wrap ties these names to the C library's functions and to their callers. */
int real_fsync(int fd) __asm__("__real_fsync");
int real_fdatasync(int fd) __asm__("__real_fdatasync");
int noted_fsync(int fd) __asm__("__wrap_fsync");
int noted_fdatasync(int fd) __asm__("__wrap_fdatasync");

int noted_fsync(int fd)
{
	note_sync(fd);
	return real_fsync(fd);
}

int noted_fdatasync(int fd)
{
	note_sync(fd);
	return real_fdatasync(fd);
}
