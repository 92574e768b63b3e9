/* Revalidating the files that are open under passthrough, each about once a ttl. */
#include <larder/ops/poller.h>

#include <stdlib.h>

#include <larder/base/thread.h>
#include <larder/tree/internal/fresh.h>
#include <larder/tree/internal/opener.h>

#include "follow.h"

#define SHORTEST_TICK (50 * MILLISECOND)
#define LONGEST_TICK  SECOND
/* These two bound the calls, and the time under the lock, however many files are open. */
#define CHECKS_A_TICK 8
#define LOOKS_A_TICK  256
/* A file that has not been modified for this many seconds is not expected to grow. */
#define DORMANT_AFTER (24 * 3600)

struct poller {
	struct tree *tree;
	pthread_t thread;
	pthread_cond_t wake;
	bool stopping; /* guarded by the tree lock */
};

static bool is_due(const struct content *content)
{
	const struct node *node = content->node;

	if (!node_is_open(node) || content->mode == CONTENT_FROZEN ||
	    node->record.attributes.st_mtim.tv_sec < clock_wall() / SECOND - DORMANT_AFTER)
		return false;
	return node->standing == NODE_CURRENT ? !fresh_attributes_life(node)
					      : !fresh_life(node->tree, content->followed);
}

/* Each content that is looked at goes to the end of the list, so that all get their turn. */
static void poll_some(struct poller *poller)
{
	struct list *contents = &poller->tree->passed_through;
	const struct list *first = contents->next;
	unsigned checks = 0;

	for (unsigned looks = 0; looks < LOOKS_A_TICK && checks < CHECKS_A_TICK; looks++) {
		if (poller->stopping || list_empty(contents) || (looks && contents->next == first))
			return;

		struct content *content = list_first(contents, struct content, passthrough_link);

		list_remove(&content->passthrough_link);
		list_append(contents, &content->passthrough_link);
		if (is_due(content)) {
			struct backing_user user = opener_assume(&content->reader);

			checks++;
			follow_refresh(content->node, true);
			backing_set_user(&user);
		}
	}
}

static void *run_poller(void *argument)
{
	struct poller *poller = argument;
	struct tree *tree = poller->tree;

	backing_set_background(true);
	lock_acquire(&tree->lock);
	while (!poller->stopping) {
		int64_t tick = MIN(MAX(tree->ttl / 4, SHORTEST_TICK), LONGEST_TICK);

		lock_wait_until(&poller->wake, &tree->lock, clock_monotonic() + tick);
		poll_some(poller);
	}
	lock_release(&tree->lock);
	return NULL;
}

int poller_start(struct tree *tree, struct poller **result)
{
	struct poller *poller = malloc(sizeof(*poller));

	if (!poller)
		return -ENOMEM;
	*poller = (struct poller){ .tree = tree, .wake = PTHREAD_COND_INITIALIZER };

	int error = thread_start(&poller->thread, "larder-poller", run_poller, poller);

	if (error)
		free(poller);
	else
		*result = poller;
	return error;
}

void poller_stop(struct poller *poller)
{
	if (!poller)
		return;
	lock_acquire(&poller->tree->lock);
	poller->stopping = true;
	pthread_cond_signal(&poller->wake);
	lock_release(&poller->tree->lock);
	pthread_join(poller->thread, NULL);
	free(poller);
}
