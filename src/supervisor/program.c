#include "program.h"

#include <errno.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

/* Returns the number after `prefix` in the first line that has `wanted` there, or any if that is 0.
 */
static long find_number(const char *path, const char *prefix, long wanted)
{
	FILE *file = fopen(path, "re");
	char *line = NULL;
	size_t size = 0;
	long found = 0;

	while (file && !found && getline(&line, &size, file) > 0) {
		if (strncmp(line, prefix, strlen(prefix)) == 0)
			found = strtol(line + strlen(prefix), NULL, 10);
		if (wanted && found != wanted)
			found = 0;
	}
	free(line);
	if (file)
		fclose(file);
	return found;
}

static bool is_in_our_namespace(int program)
{
	char path[48];

	(void)snprintf(path, sizeof(path), "/proc/self/fdinfo/%d", program);

	long mount = find_number(path, "mnt_id:", 0);

	return mount && find_number("/proc/self/mountinfo", "", mount);
}

static bool is_at(int program, const char *path)
{
	const int flags = AT_STATX_DONT_SYNC | AT_EMPTY_PATH;
	struct statx given, found;

	return *path && statx(program, "", flags, STATX_INO, &given) == 0 &&
	       statx(AT_FDCWD, path, flags, STATX_INO, &found) == 0 &&
	       given.stx_ino == found.stx_ino && given.stx_dev_major == found.stx_dev_major &&
	       given.stx_dev_minor == found.stx_dev_minor;
}

int program_check(int program, const char *installed, struct problem *problem)
{
	if (is_in_our_namespace(program) || is_at(program, installed))
		return 0;
	return problem_set(problem, -EPERM,
			   "this program is in a container or a sandbox; run 'larder restart' in "
			   "the mount namespace in which the mount was made");
}
