/* The seam of tests/larder-faulty. tests/support/faults.py drives it through a shared file. */
#define FUSE_USE_VERSION 312

#include <fcntl.h>
#include <fuse_lowlevel.h>
#include <linux/fuse.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/uio.h>
#include <unistd.h>

#include <larder/base/seam.h>

/* In place of an errno: the process dies. */
#define KILL (-1)
/* In place of an errno: the call waits until the plan changes. */
#define HOLD (-2)

/* Fails the calls numbered from `first` to `last`, unless `first` is 0. */
struct plan {
	_Atomic int64_t calls, first, last, error;
	/* In microseconds: of each of the evictor's calls, or among the requests of each release.
	 */
	_Atomic int64_t delay;
};

/* After those of enum seam come the plans for the kernel's requests, and for the replies. */
enum {
	REQUESTS = SEAM_PENDING + 1,
	REPLIES,
	PLANS
};

static struct plan *plans;

__attribute__((constructor)) static void map_plans(void)
{
	const char *path = getenv("LARDER_FAULTS");
	int fd = path ? open(path, O_RDWR | O_CLOEXEC) : -1;

	if (fd < 0)
		return;
	plans = mmap(NULL, PLANS * sizeof(*plans), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	if (plans == MAP_FAILED)
		abort();
	close(fd);
}

static bool is_evictor(void)
{
	char name[16] = "";

	prctl(PR_GET_NAME, name);
	return strcmp(name, "larder-evictor") == 0;
}

static int next_fault(int which)
{
	if (!plans)
		return 0;

	struct plan *plan = &plans[which];
	int64_t call = ++plan->calls;
	int64_t first = plan->first;

	if (plan->delay && is_evictor())
		usleep(plan->delay);
	if (!first || call < first || call > plan->last)
		return 0;
	if (plan->error == KILL)
		kill(getpid(), SIGKILL);
	if (plan->error != HOLD)
		return (int)-plan->error;
	while (plan->first == first)
		usleep(1000);
	return 0;
}

int seam_fault(enum seam seam)
{
	return next_fault(seam);
}

/*
 * With $LARDER_LINUX_6_11 the kernel seems to be that one. It speaks protocol 7.41, and keeps a
 * directory's cached listing whatever the reply to an OPENDIR says.
 */
static __thread bool keeps_listing;

static void imitate_linux_6_11(struct fuse_in_header *request)
{
	keeps_listing = request->opcode == FUSE_OPENDIR && getenv("LARDER_LINUX_6_11");
	if (request->opcode == FUSE_INIT && getenv("LARDER_LINUX_6_11"))
		((struct fuse_init_in *)(request + 1))->minor = 41;
}

/* The linker's --wrap ties these two names to libfuse's function and to its callers. */
int receive(void *session, struct fuse_buf *buffer) __asm__("__real_fuse_session_receive_buf");
int receive_or_fail(void *session,
		    struct fuse_buf *buffer) __asm__("__wrap_fuse_session_receive_buf");

int receive_or_fail(void *session, struct fuse_buf *buffer)
{
	int size = next_fault(REQUESTS) ?: receive(session, buffer);
	const struct fuse_in_header *header = buffer->mem;

	if (size > 0)
		imitate_linux_6_11(buffer->mem);
	if (size > 0 && plans && plans[REQUESTS].delay &&
	    (header->opcode == FUSE_RELEASE || header->opcode == FUSE_RELEASEDIR))
		usleep(plans[REQUESTS].delay);
	return size;
}

ssize_t send_parts(int fd, const struct iovec *parts, int count) __asm__("__real_writev");
ssize_t spoil_and_send(int fd, const struct iovec *parts, int count) __asm__("__wrap_writev");

/* Puts the plan's error in a reply's header, whatever else the reply holds. */
ssize_t spoil_and_send(int fd, const struct iovec *parts, int count)
{
	struct fuse_out_header *header = parts[0].iov_base;

	if (parts[0].iov_len == sizeof(*header) && header->unique)
		header->error = next_fault(REPLIES) ?: header->error;
	if (keeps_listing && count == 2 && header->unique)
		((struct fuse_open_out *)parts[1].iov_base)->open_flags |= FOPEN_KEEP_CACHE;
	return send_parts(fd, parts, count);
}
