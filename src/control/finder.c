#include "finder.h"

#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/control/mountpoint.h>

#include "wire.h"

/* In /proc/PID/stat: the main thread's flags, counted from its name, and the one for exiting. */
#define FLAGS_FIELD 7
#define PF_EXITING  0x4

/*
 * A thread that waits for a hung mount outlives SIGKILL, and keeps the process's sockets open. The
 * main thread is then a zombie, or is itself stuck in closing a file as it exits. A socket bears
 * the supervisor's pid, which may be gone by then.
 */
static bool was_killed(pid_t process)
{
	char path[32], line[256];

	(void)snprintf(path, sizeof(path), "/proc/%d/stat", process);

	FILE *file = fopen(path, "re");

	if (!file)
		return process && kill(process, 0) < 0 && errno == ESRCH;

	const char *field = fgets(line, sizeof(line), file) ? strrchr(line, ')') : NULL;

	fclose(file);
	for (int i = 0; field && i < FLAGS_FIELD; i++)
		field = strchr(field + 1, ' ');
	return field && (strtoul(field, NULL, 10) & PF_EXITING);
}

static int try_socket(const char *name, uid_t owner, int *connection, pid_t *daemon)
{
	struct control_address address = control_address(name);
	int fd = control_socket();
	struct ucred peer;
	int error = -ENOENT;

	if (fd < 0)
		return -ENOENT;
	if (connect(fd, (struct sockaddr *)&address.socket, address.length) == 0 &&
	    control_peer(fd, &peer) == 0 && peer.uid == owner)
		error = was_killed(peer.pid) ? -EOWNERDEAD : 0;
	if (error) {
		close(fd);
		return error;
	}
	*connection = fd;
	*daemon = peer.pid;
	return 0;
}

/* A new mount may get the device number of a killed daemon's, so that both have a socket. */
int finder_connect(const struct mount_info *mount, int *connection, pid_t *daemon)
{
	FILE *sockets = fopen("/proc/net/unix", "re");
	char prefix[64] = "@", line[256];
	int result = -ENOENT;

	if (!sockets)
		return -ENOENT;
	control_name_prefix(prefix + 1, sizeof(prefix) - 1, mount->device);
	while (result && fgets(line, sizeof(line), sockets)) {
		const char *name = strstr(line, prefix);

		if (!name)
			continue;
		line[strcspn(line, "\n")] = '\0';

		int error = try_socket(name + 1, mountpoint_owner(mount), connection, daemon);

		if (error != -ENOENT)
			result = error;
	}
	fclose(sockets);
	return result;
}
