/* Names the process behind a request. The kernel tells only the thread's id. */
#include <larder/requestlog/requestlog.h>

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/util.h>

#define KNOWN_THREADS 32
/* An id takes longer than this to pass to another thread. */
#define PID_LIFE (100 * MILLISECOND)
/* An exec changes the name, and takes longer than this to get to the new program's first call. */
#define NAME_LIFE (MILLISECOND / 5)

struct known_thread {
	pid_t thread;
	struct request_process process;
	int64_t pid_read, name_read;
};

/* Returns the length of `text`, which is 0 if the file cannot be read. */
static size_t read_proc(pid_t pid, const char *file, char *text, size_t size)
{
	char path[48];

	(void)snprintf(path, sizeof(path), "/proc/%d/%s", pid, file);

	int fd = open(path, O_RDONLY | O_CLOEXEC);
	ssize_t length = fd < 0 ? 0 : read(fd, text, size - 1);

	if (fd >= 0)
		close(fd);
	text[MAX(length, 0)] = '\0';
	return MAX(length, 0);
}

static pid_t read_pid(pid_t thread)
{
	char status[256];

	read_proc(thread, "status", status, sizeof(status));

	const char *field = strstr(status, "\nTgid:");

	return field ? (pid_t)strtol(field + strlen("\nTgid:"), NULL, 10) : thread;
}

static void read_name(struct request_process *process)
{
	char text[sizeof(process->name) + 1];
	size_t length = read_proc(process->pid, "comm", text, sizeof(text));

	/* The file ends in a newline. A process that has gone keeps the name that it had. */
	if (length)
		(void)snprintf(process->name, sizeof(process->name), "%.*s", (int)length - 1, text);
}

struct request_process request_process_of(pid_t thread)
{
	static __thread struct known_thread threads[KNOWN_THREADS];
	struct known_thread *known = &threads[(uint32_t)thread % KNOWN_THREADS];
	int64_t now = clock_monotonic();

	if (!thread)
		return (struct request_process){ .name = "kernel" };
	if (known->thread != thread || now - known->pid_read > PID_LIFE)
		*known =
			(struct known_thread){ thread, { read_pid(thread), "?" }, .pid_read = now };
	if (!known->name_read || now - known->name_read > NAME_LIFE) {
		read_name(&known->process);
		known->name_read = now;
	}
	return known->process;
}
