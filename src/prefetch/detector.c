/*
 * The pattern detector: the thread that classifies cold reads, so that no client waits for that.
 * Each rule is offered a read in classify_next_read().
 */
#include "private.h"

#include <stdlib.h>

#include <larder/base/thread.h>

#define MAX_READS     256
#define SCAN_INTERVAL (10 * MILLISECOND)

/* Guarded by the tree's lock. */
struct detector {
	pthread_t thread;
	pthread_cond_t wake;
	bool stopping;
	struct node *reads[MAX_READS]; /* a ring, with a reference to each */
	size_t first, count;
	struct streams *streams;
	struct shuffled_scans scans;
};

void detector_note_open(struct prefetch *prefetch, struct node *node)
{
	shuffled_scans_note_open(&prefetch->detector->scans, node);
}

void detector_note_read(struct prefetch *prefetch, struct node *node)
{
	struct detector *detector = prefetch->detector;

	assert_locked(tree_lock(prefetch->tree));
	if (!prefetch->detecting || detector->count == MAX_READS)
		return;
	detector->reads[(detector->first + detector->count++) % MAX_READS] = node_get(node);
	pthread_cond_signal(&detector->wake);
}

static void classify_next_read(struct prefetch *prefetch, struct detector *detector)
{
	struct node *node = detector->reads[detector->first];

	detector->first = (detector->first + 1) % MAX_READS;
	detector->count--;
	if (!detector->stopping && node_parent(node) &&
	    !streams_note_read(prefetch, detector->streams, node))
		shuffled_scans_note_read(prefetch, &detector->scans, node);
	node_put(node);
}

static void *run_detector(void *argument)
{
	struct prefetch *prefetch = argument;
	struct detector *detector = prefetch->detector;

	lock_acquire(tree_lock(prefetch->tree));
	while (detector->count || !detector->stopping) {
		if (detector->count)
			classify_next_read(prefetch, detector);
		else if (shuffled_scans_advance(prefetch, &detector->scans))
			lock_wait_until(&detector->wake, tree_lock(prefetch->tree),
					clock_monotonic() + SCAN_INTERVAL);
		else
			lock_wait(&detector->wake, tree_lock(prefetch->tree));
	}
	shuffled_scans_finish(&detector->scans);
	streams_destroy(detector->streams);
	lock_release(tree_lock(prefetch->tree));
	return NULL;
}

int detector_start(struct prefetch *prefetch)
{
	struct detector *detector = calloc(1, sizeof(*detector));

	assert_unlocked(LOCK_TREE);
	if (!detector)
		return -ENOMEM;
	pthread_cond_init(&detector->wake, NULL);
	detector->streams = streams_create();
	prefetch->detector = detector;

	int error = detector->streams ? thread_start(&detector->thread, "larder-detector",
						     run_detector, prefetch)
				      : -ENOMEM;

	if (error) {
		streams_destroy(detector->streams);
		free(detector);
		prefetch->detector = NULL;
	}
	return error;
}

void detector_stop(struct prefetch *prefetch)
{
	struct detector *detector = prefetch->detector;

	assert_unlocked(LOCK_TREE);
	if (!detector)
		return;
	lock_acquire(tree_lock(prefetch->tree));
	detector->stopping = true;
	pthread_cond_signal(&detector->wake);
	lock_release(tree_lock(prefetch->tree));
	pthread_join(detector->thread, NULL);
	free(detector);
	prefetch->detector = NULL;
}
