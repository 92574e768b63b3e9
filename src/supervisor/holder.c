#include "holder.h"

#include <dirent.h>
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/syscall.h>
#include <larder/base/util.h>

#include "channel.h"

#define ANSWER_TIMEOUT (10 * SECOND)

/*
 * Covered by CHANNEL_VERSION. The answer is the tag, with the descriptors that were asked for. An
 * earlier successor may have died and left an answer unread.
 */
struct holder_request {
	uint64_t tag;
	uint64_t local_device;
	uint32_t count; /* 0 dismisses the holder */
	int32_t numbers[MAX_PACKET_FILES];
};

static bool closes_at_once(int fd, dev_t local_device)
{
	struct statx file;

	return statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_TYPE, &file) == 0 &&
	       (!S_ISREG(file.stx_mode) ||
		makedev(file.stx_dev_major, file.stx_dev_minor) == local_device);
}

/* An exit closes nothing while a thread of the dead process is stuck, and has the table too. */
static void close_local_files(int channel, dev_t local_device)
{
	close(STDIN_FILENO); /* the table may be full */

	DIR *table = opendir("/proc/self/fd");
	const struct dirent *entry;

	while (table && (entry = readdir(table))) {
		int fd = (int)strtol(entry->d_name, NULL, 10);

		if (fd != channel && fd != dirfd(table) && closes_at_once(fd, local_device))
			close(fd);
	}
	if (table)
		closedir(table);
}

static void hold(int channel)
{
	struct holder_request request = { .count = 1 };
	int none[MAX_PACKET_FILES];
	size_t count;
	sigset_t all;

	sigfillset(&all);
	sigprocmask(SIG_SETMASK, &all, NULL);
	prctl(PR_SET_NAME, "larder-holder");
	while (request.count && packet_receive(channel, FOREVER, &request, sizeof(request), none,
					       &count) == sizeof(request)) {
		if (!request.count)
			close_local_files(channel, request.local_device);
		if (packet_send(channel, &request.tag, sizeof(request.tag), request.numbers,
				request.count) < 0)
			packet_send(channel, &request.tag, sizeof(request.tag), NULL, 0);
	}
}

/* The C library has no fork() that shares the table. Its exit handlers are not the holder's. */
int holder_start(int channel)
{
	const unsigned long flags = CLONE_FILES | CLONE_PARENT | SIGCHLD;
#ifdef __s390__
	long child = errno_result(syscall(SYS_clone, 0UL, flags, 0UL, 0UL, 0UL));
#else
	long child = errno_result(syscall(SYS_clone, flags, 0UL, 0UL, 0UL, 0UL));
#endif

	if (child == 0) {
		hold(channel);
		syscall(SYS_exit_group, 0);
	}
	return (int)child;
}

static size_t ask(int channel, struct holder_request *request, int fds[MAX_PACKET_FILES])
{
	size_t count = 0;
	uint64_t tag = 0;
	static int64_t last;

	/* Those who ask take turns, so the time tells their requests apart. */
	last = MAX(clock_monotonic(), last + 1);
	request->tag = last;
	if (packet_send(channel, request, sizeof(*request), NULL, 0) < 0)
		return 0;
	while (packet_receive(channel, last + ANSWER_TIMEOUT, &tag, sizeof(tag), fds, &count) > 0) {
		if (tag == request->tag)
			return count;
		while (count)
			close(fds[--count]);
	}
	return 0;
}

void holder_fetch(int channel, int *numbers, size_t count)
{
	struct holder_request request = { .count = count };
	int fds[MAX_PACKET_FILES];

	memcpy(request.numbers, numbers, count * sizeof(*numbers));

	size_t fetched = ask(channel, &request, fds);

	for (size_t i = 0; i < count; i++)
		numbers[i] = i < fetched ? fds[i] : 0;
}

void holder_dismiss(int channel, dev_t local_device)
{
	int none[MAX_PACKET_FILES];

	ask(channel, &(struct holder_request){ .local_device = local_device }, none);
}
