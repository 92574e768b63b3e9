/* Starting, configuring and stopping the module, and passing the tree's events to its parts. */
#include "private.h"

#include <stdlib.h>

static void note_open(void *prefetch, struct node *file, const struct tree_client *client,
		      bool cold)
{
	outcomes_note_use(prefetch, GUESS_REVALIDATION, file);
	if (cold)
		lookahead_note_cold_open(prefetch, file, client);
	detector_note_open(prefetch, file);
	bursts_note_open(prefetch, file, cold);
	peers_note_open(prefetch, file, cold);
}

static void note_read(void *prefetch, struct node *file)
{
	if (bursts_explain(prefetch, file))
		return;
	detector_note_read(prefetch, file);
	lookahead_note_read(prefetch, file);
}

static void note_miss(void *prefetch, struct node *directory, const char *name,
		      const struct tree_client *client)
{
	bursts_note_miss(prefetch, directory, name);
	if (!name)
		lookahead_note_listing(prefetch, directory, client, true);
}

static struct lookup_plan plan_lookup(void *prefetch, struct node *directory,
				      const struct tree_client *client)
{
	return lookahead_plan_lookup(prefetch, directory, client);
}

static void note_lookup(void *prefetch, struct node *directory, const char *name, struct node *node,
			const struct tree_client *client, bool missed)
{
	outcomes_note_use(prefetch, GUESS_LISTING, directory);
	if (node)
		outcomes_note_use(prefetch, GUESS_REVALIDATION, node);
	lookahead_note_lookup(prefetch, directory, node, client);
	outcomes_note_name_use(prefetch, directory, name);
	bursts_note_lookup(prefetch, directory, name, node);
}

static void note_listing(void *prefetch, struct node *directory, const struct tree_client *client)
{
	outcomes_note_use(prefetch, GUESS_LISTING, directory);
	lookahead_note_listing(prefetch, directory, client, false);
	bursts_note_listing(prefetch, directory);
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
	prefetch->ttl = config->backing.ttl;
	prefetch->max_file_size = config->cache.max_file_size;
	prefetch->enabled = config->prefetch.mode != CONFIG_PREFETCH_OFF;
	prefetch->detecting = config->prefetch.mode == CONFIG_PREFETCH_AUTO;
	lock_release(tree_lock(prefetch->tree));
}

struct prefetch_stats prefetch_stats(struct prefetch *prefetch)
{
	lock_acquire(tree_lock(prefetch->tree));
	struct prefetch_stats stats = { outcomes_count(prefetch, GUESS_LISTING),
					outcomes_count(prefetch, GUESS_REVALIDATION) };
	lock_release(tree_lock(prefetch->tree));
	return stats;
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
	prefetch->link.capacity = LINK_FIRST_CAPACITY;
	prefetch->outcomes = outcomes_create();

	int error = prefetch->outcomes ? tasks_start(prefetch) : -ENOMEM;

	if (!error)
		error = detector_start(prefetch);
	if (!error)
		error = lookahead_start(prefetch);
	if (!error)
		error = bursts_start(prefetch);
	if (!error && tier)
		error = peers_start(prefetch);
	if (error) {
		prefetch_destroy(prefetch);
		return error;
	}
	set_observer(tree, &(struct tree_observer){ .context = prefetch,
						    .opened = note_open,
						    .read = note_read,
						    .missed = note_miss,
						    .plan_lookup = plan_lookup,
						    .looked_up = note_lookup,
						    .listed = note_listing });
	*result = prefetch;
	return 0;
}

void prefetch_destroy(struct prefetch *prefetch)
{
	if (!prefetch)
		return;
	set_observer(prefetch->tree, NULL);
	peers_stop(prefetch);
	lookahead_stop(prefetch);
	bursts_stop(prefetch);
	detector_stop(prefetch);
	tasks_stop(prefetch);
	free(prefetch->outcomes);
	free(prefetch);
}
