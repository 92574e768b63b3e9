#include "finder.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include <larder/control/mountpoint.h>

#include "wire.h"

/*
 * A thread that waits for a hung mount outlives SIGKILL, and keeps the process's sockets open. The
 * main thread never waits there, so it is a zombie meanwhile.
 */
static bool was_killed(pid_t process)
{
	char path[32], line[128];

	(void)snprintf(path, sizeof(path), "/proc/%d/stat", process);

	FILE *file = fopen(path, "re");

	if (!file)
		return false;

	const char *name_end = fgets(line, sizeof(line), file) ? strrchr(line, ')') : NULL;

	fclose(file);
	return name_end && strncmp(name_end, ") Z", 3) == 0;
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
