/* What the tree asks of the name reclaimer, whose thread is in src/ops/reclaimer.c. */
#include <larder/tree/internal/reclaimer.h>

#include <larder/tree/internal/state.h>

/* If the queue is full, the directory's entries stay until cache.max_names pushes them out. */
void reclaimer_purge(struct tree *tree, uint64_t directory)
{
	struct reclaimer *reclaimer = &tree->reclaimer;

	assert_locked(&tree->lock);
	if (!reclaimer->purges || reclaimer->purge_count == MAX_PURGES)
		return;
	reclaimer->purges[reclaimer->purge_count++] = directory;
	pthread_cond_signal(&reclaimer->wake);
}

void reclaimer_inhibit(struct tree *tree)
{
	assert_locked(&tree->lock);
	tree->reclaimer.inhibitors++;
}

void reclaimer_allow(struct tree *tree)
{
	assert_locked(&tree->lock);
	assert(tree->reclaimer.inhibitors);
	tree->reclaimer.inhibitors--;
}
