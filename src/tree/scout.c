/* The thread that looks for order in what is read, so that no read waits for that. */
#include "scout.h"

#include <stdlib.h>

#include <larder/base/thread.h>

#define MAX_READS      256
#define SWEEP_INTERVAL (10 * MILLISECOND)

/* Guarded by the tree's lock. */
struct scout {
	pthread_t thread;
	pthread_cond_t wake;
	bool stopping;
	struct node *reads[MAX_READS]; /* a ring, with a reference to each */
	size_t first, count;
	struct trails *trails;
	struct sweeps sweeps;
};

void scout_note_read(struct node *node)
{
	struct scout *scout = node->tree->scout;

	if (!node->tree->scouting || !scout || scout->count == MAX_READS)
		return;
	scout->reads[(scout->first + scout->count++) % MAX_READS] = node_get(node);
	pthread_cond_signal(&scout->wake);
}

static void study_next_read(struct scout *scout)
{
	struct node *node = scout->reads[scout->first];

	scout->first = (scout->first + 1) % MAX_READS;
	scout->count--;
	if (!scout->stopping && node_name(node) && !trails_note_read(scout->trails, node))
		sweeps_note_read(&scout->sweeps, node);
	node_put(node);
}

static void *run_scout(void *argument)
{
	struct tree *tree = argument;
	struct scout *scout = tree->scout;

	lock_acquire(&tree->lock);
	while (scout->count || !scout->stopping) {
		if (scout->count)
			study_next_read(scout);
		else if (sweeps_advance(&scout->sweeps, tree))
			lock_wait_until(&scout->wake, &tree->lock,
					clock_monotonic() + SWEEP_INTERVAL);
		else
			lock_wait(&scout->wake, &tree->lock);
	}
	sweeps_finish(&scout->sweeps);
	trails_destroy(scout->trails);
	lock_release(&tree->lock);
	return NULL;
}

int scout_start(struct tree *tree)
{
	struct scout *scout = calloc(1, sizeof(*scout));

	if (!scout)
		return -ENOMEM;
	pthread_cond_init(&scout->wake, NULL);
	scout->trails = trails_create();
	tree->scout = scout;

	int error = scout->trails ? thread_start(&scout->thread, "larder-scout", run_scout, tree)
				  : -ENOMEM;

	if (error) {
		trails_destroy(scout->trails);
		free(scout);
		tree->scout = NULL;
	}
	return error;
}

void scout_stop(struct tree *tree)
{
	struct scout *scout = tree->scout;

	if (!scout)
		return;
	lock_acquire(&tree->lock);
	scout->stopping = true;
	pthread_cond_signal(&scout->wake);
	lock_release(&tree->lock);
	pthread_join(scout->thread, NULL);
	free(scout);
	tree->scout = NULL;
}
