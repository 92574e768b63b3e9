/* Choosing the descriptor on which a read continues an earlier one. */
#include "private.h"

#include <fcntl.h>
#include <unistd.h>

/* Among all files. These descriptors come on top of the one that each open file has. */
#define MAX_EXTRA_DESCRIPTORS 32

void downloads_init(struct downloads *downloads, int fd)
{
	*downloads = (struct downloads){ .list[0].fd = fd,
					 .count = 1,
					 .released = PTHREAD_COND_INITIALIZER };
}

void downloads_close(struct backing_file *file)
{
	struct downloads *downloads = &file->downloads;

	assert_unlocked(LOCK_BACKING);
	for (unsigned i = 1; i < downloads->count; i++)
		if (downloads->list[i].fd >= 0)
			close(downloads->list[i].fd);
	file->backing->extra_descriptors -= downloads->count - 1;
}

static struct download *find_at(struct downloads *downloads, uint64_t offset)
{
	for (unsigned i = 0; i < downloads->count; i++)
		if (downloads->list[i].position == offset)
			return &downloads->list[i];
	return NULL;
}

/* A download that only served a jump is given up before one that a run may come back to. */
static bool is_worth_less(const struct download *a, const struct download *b)
{
	return a->continued == b->continued ? a->last_use < b->last_use : b->continued;
}

static struct download *least_valuable(struct downloads *downloads)
{
	struct download *least = NULL;

	for (unsigned i = 0; i < downloads->count; i++) {
		struct download *download = &downloads->list[i];

		if (!download->busy && (!least || is_worth_less(download, least)))
			least = download;
	}
	return least;
}

/* Returns NULL if the read must wait until a download is released. */
static struct download *choose(const struct call *call)
{
	struct downloads *downloads = &call->file->downloads;
	struct download *download = find_at(downloads, call->offset);

	assert_locked(&call->backing->lock);
	if (download)
		return download->busy ? NULL : download;

	download = least_valuable(downloads);
	if ((download && !download->continued) ||
	    downloads->count >= MIN(call->runs, BACKING_MAX_RUNS) ||
	    call->backing->extra_descriptors >= MAX_EXTRA_DESCRIPTORS)
		return download;

	call->backing->extra_descriptors++;
	download = &downloads->list[downloads->count++];
	*download = (struct download){ .fd = -1 };
	return download;
}

static struct download *reserve(struct call *call)
{
	struct backing *backing = call->backing;
	struct download *download = NULL;

	lock_acquire(&backing->lock);
	while (call->state == CALL_RUNNING && !(download = choose(call)))
		lock_wait(&call->file->downloads.released, &backing->lock);
	if (download) {
		download->busy = true;
		download->continued = download->position == call->offset;
		download->position = call->offset + call->count;
	}
	lock_release(&backing->lock);
	return download;
}

/* A FUSE filesystem may open by path all the same, which the stat after each read would show. */
static int open_again(const struct call *call)
{
	struct resolved target;
	int flags = errno_result(fcntl(call->file->fd, F_GETFL));
	int error = flags < 0 ? flags : resolve_target(call, &target);

	if (error)
		return error;
	return errno_result(open(target.path, O_RDONLY | O_CLOEXEC | (flags & O_DIRECT)));
}

struct download *download_acquire(struct call *call)
{
	struct download *download = reserve(call);

	if (download && download->fd < 0)
		download->fd = open_again(call);
	return download;
}

void download_release(struct call *call, struct download *download, uint64_t end)
{
	lock_acquire(&call->backing->lock);
	assert(download->busy);
	download->busy = false;
	download->position = end;
	download->last_use = clock_monotonic();
	pthread_cond_broadcast(&call->file->downloads.released);
	lock_release(&call->backing->lock);
}
