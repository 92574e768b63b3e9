/* Tells a database that a newer RocksDB wrote from a damaged one, without changing either. */
#include "private.h"

#include <dirent.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <stdlib.h>
#include <unistd.h>

#define TABLE_MAGIC 0x88e241b785f4cff7
/* A table that claims a higher format_version is taken for damaged. */
#define MAX_PLAUSIBLE_FORMAT 99

/* Every format of table ends with these two fields. */
struct __attribute__((packed)) table_end {
	uint32_t format;
	uint64_t magic;
};

struct evidence {
	bool newer_table;  /* a table has a format_version above the one that we write */
	bool newer_writer; /* a later RocksDB than this build's has had the database open */
};

static bool is_newer_table(int fd)
{
	struct table_end end;
	off_t offset = lseek(fd, -(off_t)sizeof(end), SEEK_END);

	return offset >= 0 && pread(fd, &end, sizeof(end), offset) == sizeof(end) &&
	       le64toh(end.magic) == TABLE_MAGIC && le32toh(end.format) > DATABASE_TABLE_FORMAT &&
	       le32toh(end.format) <= MAX_PLAUSIBLE_FORMAT;
}

static bool names_newer_writer(int fd)
{
	static const char key[] = "rocksdb_version=";
	char head[1024] = "";
	char *version = read(fd, head, sizeof(head) - 1) > 0 ? strstr(head, key) : NULL;

	if (!version)
		return false;
	version += strlen(key);
	version[strcspn(version, "\n")] = '\0';
	return strverscmp(version, BUILT_WITH_ROCKSDB) > 0;
}

static bool test_file(DIR *directory, const char *name, bool (*test)(int fd))
{
	int fd = openat(dirfd(directory), name, O_RDONLY | O_NONBLOCK | O_CLOEXEC);

	if (fd < 0)
		return false;

	bool result = test(fd);

	close(fd);
	return result;
}

/* A file that cannot be read is left for meta_open() to report. */
static struct evidence gather_evidence(const char *path)
{
	struct evidence evidence = { 0 };
	DIR *directory = opendir(path);
	const struct dirent *entry;

	if (!directory)
		return evidence;
	while ((entry = readdir(directory))) {
		if (fnmatch("*.sst", entry->d_name, 0) == 0)
			evidence.newer_table |= test_file(directory, entry->d_name, is_newer_table);
		if (fnmatch("OPTIONS-*", entry->d_name, 0) == 0)
			evidence.newer_writer |=
				test_file(directory, entry->d_name, names_newer_writer);
	}
	closedir(directory);
	return evidence;
}

/* RocksDB calls much that it does not know "Corruption", so only its words tell the two apart. */
static bool means_too_new(const char *reason, struct evidence evidence)
{
	static const char *const phrases[] = { "unsupported", "not supported", "not implemented",
					       "unknown" };

	for (size_t i = 0; i < ARRAY_SIZE(phrases); i++)
		if (strcasestr(reason, phrases[i]))
			return true;
	return evidence.newer_table && !strstr(reason, "checksum mismatch");
}

int meta_check_compatible(const char *path, struct problem *problem)
{
	struct evidence evidence = gather_evidence(path);

	if (!evidence.newer_table && !evidence.newer_writer)
		return 0;

	char *reason = database_try_reading(path);
	int error = 0;

	if (reason && means_too_new(reason, evidence))
		error = problem_set(problem, -EPROTONOSUPPORT,
				    "the database %s was written by a newer RocksDB than this "
				    "larder's, " BUILT_WITH_ROCKSDB "; use the larder that wrote "
				    "it, or another cache directory (%s)",
				    path, reason);
	free(reason);
	return error;
}
