/*
 * slowlink CONTROL SERVER [IGNORED]...
 *
 * Stands where ssh would, between sshfs and an SFTP server, and behaves like a distant link:
 *
 *     sshfs -o ssh_command='slowlink FILE /usr/lib/openssh/sftp-server' host:DIR MOUNTPOINT
 *
 * CONTROL holds a `struct control`, mapped shared, through which another process changes the link
 * and reads its counters at any time. scripts/rig/link.py is that other side.
 */
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <spawn.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/util.h>

#define WINDOW	     (8 * MIB) /* bytes in flight, each way */
#define SEGMENT_SIZE (64 * KIB)
#define SEGMENTS     16384
#define RECHECK	     (5 * MILLISECOND) /* how soon a change of the settings takes effect */

struct control {
	_Atomic int64_t round_trip; /* nanoseconds */
	_Atomic int64_t bandwidth;  /* bytes a second, each way; 0: no limit */
	_Atomic int64_t stalled;    /* nothing is delivered, either way */
	_Atomic int64_t down_limit; /* replies stall when bytes_down reaches this; 0: never */

	_Atomic int64_t bytes_up, bytes_down; /* delivered to the server, and to the client */
	_Atomic int64_t requests;	      /* sent by the client, delivered or not */
};

/* What one read() returned. The bytes themselves are in the lane's ring. */
struct segment {
	int64_t entered;
	size_t size;
};

/* Follows the SFTP framing: a 32-bit big-endian length, then that many bytes. */
struct framing {
	unsigned length_bytes_seen;
	uint32_t remaining;
};

/* One direction of the link, owned by one thread. Positions only grow, and wrap when used. */
struct lane {
	struct control *control;
	bool upstream;
	int from, to;
	struct framing framing;
	int64_t wire_free; /* when the last delivered segment was due */
	uint64_t first_segment, end_segment;
	uint64_t first_byte, end_byte;
	struct segment segments[SEGMENTS];
	unsigned char ring[WINDOW];
};

static _Noreturn void die(const char *what)
{
	perror(what);
	_exit(1);
}

/* Returns how many packets begin in these bytes. */
static int64_t framing_advance(struct framing *framing, const unsigned char *bytes, size_t size)
{
	int64_t packets = 0;

	for (size_t at = 0; at < size;) {
		if (framing->length_bytes_seen < sizeof(uint32_t)) {
			packets += framing->length_bytes_seen++ == 0;
			framing->remaining = framing->remaining << 8 | bytes[at++];
			continue;
		}
		size_t skipped = MIN(framing->remaining, size - at);

		at += skipped;
		framing->remaining -= skipped;
		if (!framing->remaining)
			framing->length_bytes_seen = 0;
	}
	return packets;
}

/* The largest segment that fits without wrapping. */
static size_t lane_room(const struct lane *lane)
{
	size_t unused = WINDOW - (lane->end_byte - lane->first_byte);
	size_t before_wrap = WINDOW - lane->end_byte % WINDOW;

	if (lane->end_segment - lane->first_segment == SEGMENTS)
		return 0;
	return MIN(SEGMENT_SIZE, MIN(unused, before_wrap));
}

/* When either end goes away the link is cut, and whatever is in flight is lost. */
static void lane_receive(struct lane *lane)
{
	unsigned char *bytes = lane->ring + lane->end_byte % WINDOW;
	ssize_t size = read(lane->from, bytes, lane_room(lane));

	if (size <= 0)
		_exit(0);
	if (lane->upstream)
		lane->control->requests += framing_advance(&lane->framing, bytes, size);
	lane->segments[lane->end_segment++ % SEGMENTS] =
		(struct segment){ .entered = clock_monotonic(), .size = size };
	lane->end_byte += size;
}

static void write_all(int fd, const unsigned char *bytes, size_t size)
{
	while (size) {
		ssize_t written = write(fd, bytes, size);

		if (written < 0)
			_exit(0);
		bytes += written;
		size -= written;
	}
}

static bool lane_is_stalled(const struct lane *lane)
{
	int64_t limit = lane->upstream ? 0 : lane->control->down_limit;

	return lane->control->stalled || (limit && lane->control->bytes_down >= limit);
}

static int64_t lane_due_time(const struct lane *lane, const struct segment *segment)
{
	int64_t bandwidth = lane->control->bandwidth;
	int64_t start = MAX(segment->entered + lane->control->round_trip / 2, lane->wire_free);

	return start + (bandwidth ? (int64_t)segment->size * SECOND / bandwidth : 0);
}

/* Delivers one segment if it is due. Returns how long the lane may then sleep, or FOREVER. */
static int64_t lane_deliver(struct lane *lane)
{
	if (lane->first_segment == lane->end_segment)
		return FOREVER;

	const struct segment *segment = &lane->segments[lane->first_segment % SEGMENTS];
	int64_t now = clock_monotonic();
	int64_t due = lane_due_time(lane, segment);

	if (lane_is_stalled(lane)) {
		lane->wire_free = now; /* so that no burst follows the stall */
		return RECHECK;
	}
	if (due > now)
		return MIN(due - now, RECHECK);

	/* Counted first: whoever has seen the bytes must see them in the count. */
	*(lane->upstream ? &lane->control->bytes_up : &lane->control->bytes_down) +=
		(int64_t)segment->size;
	write_all(lane->to, lane->ring + lane->first_byte % WINDOW, segment->size);
	lane->wire_free = due;
	lane->first_byte += segment->size;
	lane->first_segment++;
	return 0;
}

static void *lane_run(void *argument)
{
	struct lane *lane = argument;

	for (;;) {
		int64_t pause = lane_deliver(lane);
		struct timespec timeout = { .tv_nsec = pause };
		struct pollfd source = { .fd = lane->from, .events = lane_room(lane) ? POLLIN : 0 };
		int ready = ppoll(&source, 1, pause == FOREVER ? NULL : &timeout, NULL);

		if (ready < 0 && errno != EINTR)
			die("slowlink: poll");
		if (ready > 0)
			lane_receive(lane);
	}
	return NULL;
}

static struct control *control_map(const char *path)
{
	int fd = open(path, O_RDWR | O_CLOEXEC);
	struct stat status;

	if (fd < 0 || fstat(fd, &status) < 0)
		die(path);
	if (status.st_size != sizeof(struct control)) {
		errno = EINVAL;
		die(path);
	}

	struct control *control =
		mmap(NULL, sizeof(*control), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);

	if (control == MAP_FAILED)
		die(path);
	close(fd);
	return control;
}

/* Returns a socket joined to the server's standard input and output. */
static int server_start(char *program)
{
	posix_spawn_file_actions_t actions;
	char *arguments[] = { program, NULL };
	int ends[2];
	pid_t pid;

	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) < 0)
		die("slowlink: socketpair");
	if (posix_spawn_file_actions_init(&actions) ||
	    posix_spawn_file_actions_adddup2(&actions, ends[1], STDIN_FILENO) ||
	    posix_spawn_file_actions_adddup2(&actions, ends[1], STDOUT_FILENO))
		die("slowlink: posix_spawn_file_actions");
	errno = posix_spawn(&pid, program, &actions, NULL, arguments, environ);
	if (errno)
		die(program);
	posix_spawn_file_actions_destroy(&actions);
	close(ends[1]);
	return ends[0];
}

int main(int argc, char **argv)
{
	static struct lane up, down;
	pthread_t thread;

	if (argc < 3) {
		fputs("usage: slowlink CONTROL SERVER [IGNORED]...\n", stderr);
		return 2;
	}
	/* The default slack would add 0.1 ms to each round trip. */
	prctl(PR_SET_TIMERSLACK, 1UL);
	/* sshfs sends modes that the caller's umask has already been applied to. */
	umask(0);

	up.control = down.control = control_map(argv[1]);
	up.upstream = true;
	up.from = STDIN_FILENO;
	up.to = down.from = server_start(argv[2]);
	down.to = STDOUT_FILENO;

	errno = pthread_create(&thread, NULL, lane_run, &up);
	if (errno)
		die("slowlink: pthread_create");
	lane_run(&down);
}
