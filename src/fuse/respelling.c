/*
 * Recognising a rename that changes only the case of a name.
 *
 * The kernel looks up both names, and if they lead to one inode it reports success and sends no
 * rename. So the new spelling must be absent to that one lookup. FUSE does not say what a lookup is
 * for, but the client's system call does. A daemon that may not inspect the client sees no rename,
 * and the name then keeps its spelling, as on the kernel's own filesystems that ignore case.
 */
#include "private.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#include <larder/base/spellings.h>

/* The client may not have gone to sleep yet, and until it does its system call does not show. */
#define MAX_LOOKS     200
#define LOOK_PAUSE_US 100

struct system_call {
	long number;
	unsigned long arguments[5];
};

static bool read_system_call(pid_t thread, struct system_call *call)
{
	char path[32];
	char text[256];

	(void)snprintf(path, sizeof(path), "/proc/%d/syscall", thread);
	for (int look = 0; look < MAX_LOOKS; look++) {
		int fd = open(path, O_RDONLY | O_CLOEXEC);
		ssize_t length = fd < 0 ? 0 : read(fd, text, sizeof(text) - 1);
		char *next;

		if (fd >= 0)
			close(fd);
		if (length <= 0)
			return false;
		text[length] = '\0';
		call->number = strtol(text, &next, 10);
		if (next == text) {
			usleep(LOOK_PAUSE_US);
			continue;
		}
		for (size_t i = 0; i < ARRAY_SIZE(call->arguments); i++)
			call->arguments[i] = strtoul(next, &next, 16);
		return true;
	}
	return false;
}

/* Gives the addresses of the two paths of a rename whose paths start from one directory. */
static bool find_paths(const struct system_call *call, unsigned long addresses[2])
{
	const unsigned long *arguments = call->arguments;
	bool relative = call->number == SYS_renameat2 && !(arguments[4] & RENAME_EXCHANGE);

#ifdef SYS_rename
	if (call->number == SYS_rename) {
		memcpy(addresses, arguments, 2 * sizeof(*addresses));
		return true;
	}
#endif
#ifdef SYS_renameat
	relative |= call->number == SYS_renameat;
#endif
	addresses[0] = arguments[1];
	addresses[1] = arguments[3];
	return relative && (int)arguments[0] == (int)arguments[2];
}

/* Reads a path and cuts it in two. Returns its last name, or NULL; `buffer` keeps the rest. */
static const char *read_path(pid_t thread, unsigned long address, char buffer[PATH_MAX + 1])
{
	struct iovec local = { buffer + 1, PATH_MAX };
	/* NOLINTNEXTLINE(performance-no-int-to-ptr): the address is the client's */
	struct iovec remote = { (void *)address, PATH_MAX };
	ssize_t length = process_vm_readv(thread, &local, 1, &remote, 1, 0);
	char *end = length > 0 ? memchr(buffer + 1, '\0', length) : NULL;

	if (!end)
		return NULL;
	while (end > buffer + 1 && end[-1] == '/')
		*--end = '\0';
	buffer[0] = '/';

	char *slash = strrchr(buffer, '/');

	*slash = '\0';
	return slash + 1;
}

static bool has_component(char *path, const char *name)
{
	while (path)
		if (strcmp(strsep(&path, "/"), name) == 0)
			return true;
	return false;
}

bool client_is_respelling(pid_t thread, const char *name)
{
	struct system_call call;
	unsigned long addresses[2];
	char from[PATH_MAX + 1];
	char to[PATH_MAX + 1];

	if (!thread || !read_system_call(thread, &call) || !find_paths(&call, addresses))
		return false;

	const char *old_name = read_path(thread, addresses[0], from);
	const char *new_name = read_path(thread, addresses[1], to);

	return old_name && new_name && strcmp(new_name, name) == 0 && strcmp(old_name, name) != 0 &&
	       spellings_match(old_name, name) && strcmp(from, to) == 0 && !has_component(to, name);
}
