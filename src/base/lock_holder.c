#include <larder/base/lock_holder.h>

#include <errno.h>
#include <unistd.h>

#include <larder/base/thread.h>

static void *hold(void *argument)
{
	struct lock_holder *holder = argument;
	unsigned fd = holder->fd;
	bool apart = close_range(fd + 1, ~0U, CLOSE_RANGE_UNSHARE) == 0;

	if (apart && fd > 0)
		close_range(0, fd - 1, 0);
	if (apart)
		holder->state = LOCK_HOLDER_APART;
	sem_post(&holder->started);
	if (!apart)
		return NULL;
	(void)TEMP_FAILURE_RETRY(sem_wait(&holder->released));
	/* A join may return before the kernel has closed what the thread left open. */
	close_range(fd, fd, 0);
	return NULL;
}

void lock_holder_take(struct lock_holder *holder, int fd)
{
	*holder = (struct lock_holder){ .state = LOCK_HOLDER_SHARED, .fd = fd };
	if (sem_init(&holder->started, 0, 0) < 0 || sem_init(&holder->released, 0, 0) < 0 ||
	    thread_start(&holder->thread, "larder-lock", hold, holder) < 0)
		return;
	(void)TEMP_FAILURE_RETRY(sem_wait(&holder->started));
	if (holder->state == LOCK_HOLDER_APART)
		close(fd);
	else
		pthread_join(holder->thread, NULL);
}

void lock_holder_release(struct lock_holder *holder)
{
	if (holder->state == LOCK_HOLDER_APART) {
		sem_post(&holder->released);
		pthread_join(holder->thread, NULL);
	} else if (holder->state == LOCK_HOLDER_SHARED) {
		close(holder->fd);
	}
	holder->state = LOCK_HOLDER_EMPTY;
}
