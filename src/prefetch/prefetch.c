/* Starting, configuring and stopping the module, and passing the tree's events to its parts. */
#include "private.h"

#include <stdlib.h>

static void note_open(void *prefetch, struct node *file, bool cold)
{
	shuffled_scans_note_open(file);
	peers_note_open(prefetch, file, cold);
}

static void note_read(void *prefetch, struct node *file)
{
	detector_note_read(prefetch, file);
}

static void set_observer(struct tree *tree, const struct tree_observer *observer)
{
	lock_acquire(tree_lock(tree));
	tree_set_observer(tree, observer);
	lock_release(tree_lock(tree));
}

void prefetch_configure(struct prefetch *prefetch, const struct config *config)
{
	lock_acquire(tree_lock(prefetch->tree));
	prefetch->concurrency = config->backing.concurrency;
	prefetch->max_file_size = config->cache.max_file_size;
	prefetch->enabled = config->prefetch.mode != CONFIG_PREFETCH_OFF;
	prefetch->detecting = config->prefetch.mode == CONFIG_PREFETCH_AUTO;
	lock_release(tree_lock(prefetch->tree));
}

int prefetch_create(struct tree *tree, struct store *store, struct evictor *evictor,
		    struct tier *tier, const struct config *config, struct prefetch **result)
{
	struct prefetch *prefetch = malloc(sizeof(*prefetch));

	if (!prefetch)
		return -ENOMEM;
	*prefetch =
		(struct prefetch){ .tree = tree, .store = store, .evictor = evictor, .tier = tier };
	prefetch_configure(prefetch, config);

	int error = tasks_start(prefetch);

	if (!error)
		error = detector_start(prefetch);
	if (!error && tier)
		error = peers_start(prefetch);
	if (error) {
		prefetch_destroy(prefetch);
		return error;
	}
	set_observer(tree, &(struct tree_observer){ prefetch, note_open, note_read });
	*result = prefetch;
	return 0;
}

void prefetch_destroy(struct prefetch *prefetch)
{
	if (!prefetch)
		return;
	set_observer(prefetch->tree, NULL);
	peers_stop(prefetch);
	detector_stop(prefetch);
	tasks_stop(prefetch);
	free(prefetch);
}
