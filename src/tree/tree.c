/* A tree's life, and its ties to the kernel. */
#include "private.h"

#include <stdlib.h>
#include <sys/resource.h>

#include <larder/base/wait.h>

#define MAX_DESCRIPTORS 65536

int tree_wait(struct tree *tree, int64_t deadline)
{
	return wait_until(&tree->changed, &tree->lock, deadline);
}

void tree_signal(struct tree *tree)
{
	pthread_cond_broadcast(&tree->changed);
}

void tree_tell_node_changed(const struct node *node)
{
	const struct tree_watcher *watcher = &node->tree->watcher;

	if (watcher->node_changed && node->lookups)
		watcher->node_changed(watcher->context, node->number);
}

void tree_tell_name_changed(const struct node *parent, const char *text)
{
	const struct tree_watcher *watcher = &parent->tree->watcher;

	if (watcher->name_changed && parent->lookups)
		watcher->name_changed(watcher->context, parent->number, text);
}

void tree_watch(struct tree *tree, const struct tree_watcher *watcher)
{
	lock_acquire(&tree->lock);
	tree->watcher = watcher ? *watcher : (struct tree_watcher){ 0 };
	lock_release(&tree->lock);
}

const struct tree_latencies *tree_latencies(const struct tree *tree)
{
	return &tree->latencies;
}

void tree_statfs(struct tree *tree, struct statvfs *space)
{
	locked(tree, fresh_glance_at_root(tree, space));
	if (!space->f_bsize)
		*space = (struct statvfs){ .f_bsize = 4 * KIB, .f_frsize = 4 * KIB };
	if (!space->f_namemax)
		space->f_namemax = NAME_MAX;
}

void tree_configure(struct tree *tree, const struct config *config)
{
	lock_acquire(&tree->lock);
	tree->ttl = config->backing.ttl;
	tree->offline = config->backing.offline;
	tree->max_names = config->cache.max_names;
	tree->max_file_size = config->cache.max_file_size;
	tree->concurrency = config->backing.concurrency;
	tree->partitions = config->partitions;
	tree->scouting = config->prefetch.mode == CONFIG_PREFETCH_AUTO;
	tree->prefetching = config->prefetch.mode != CONFIG_PREFETCH_OFF;
	rules_configure(tree, &config->cache.rules);
	lock_release(&tree->lock);
}

/* The rest is for the database, for calls on the backing mount and for I/O on copies. */
static size_t descriptor_budget(void)
{
	struct rlimit limit = { 0 };

	if (getrlimit(RLIMIT_NOFILE, &limit) < 0)
		return 1;
	return MAX(MIN(limit.rlim_cur / 4, MAX_DESCRIPTORS), 1);
}

/* The root must have attributes even if BACKING has never answered. */
static int load_root(struct tree *tree)
{
	const struct meta_node unknown = {
		.attributes = { .st_mode = S_IFDIR | 0755, .st_nlink = 2 },
		.flags = META_NODE_EXPIRED,
		.entries = 1,
	};

	if (node_load(tree, META_ROOT_ID, &tree->root) < 0)
		tree->root = node_new(tree, META_ROOT_ID, &unknown);
	if (!tree->root)
		return -ENOMEM;
	return known_add_lookup(tree->root);
}

static void tree_free(struct tree *tree)
{
	nodes_free_all(tree);
	table_finish(&tree->nodes);
	table_finish(&tree->names);
	known_finish(&tree->known);
	free(tree);
}

int tree_create(struct backing *backing, struct store *store, struct tier *tier,
		const struct config *config, bool read_only, struct tree **result)
{
	struct tree *tree = malloc(sizeof(*tree));

	if (!tree)
		return -ENOMEM;
	*tree = (struct tree){
		.backing = backing,
		.store = store,
		.tier = tier,
		.meta = store_meta(store),
		.read_only = read_only,
		.remote = backing_is_remote(backing),
		.stable_inodes = backing_has_stable_inodes(backing),
		.max_descriptors = descriptor_budget(),
		.lock = LOCK_INITIALIZER(LOCK_TREE),
		.changed = PTHREAD_COND_INITIALIZER,
	};
	list_init(&tree->all_nodes);
	list_init(&tree->claims);
	list_init(&tree->listings);
	list_init(&tree->descriptors);
	tree_configure(tree, config);

	int error = table_init(&tree->nodes);

	if (!error)
		error = table_init(&tree->names);
	if (!error)
		error = known_init(&tree->known);
	if (!error)
		error = load_root(tree);
	if (!error)
		error = janitor_start(tree);
	if (error) {
		tree_free(tree);
		return error;
	}
	error = errands_start(tree);
	if (!error)
		error = scout_start(tree);
	if (!error)
		error = share_start(tree);
	/* Last, since it may wait for room, which the store does not make until it has begun. */
	if (!error)
		error = pinner_start(tree);
	if (error) {
		tree_destroy(tree);
		return error;
	}
	store_begin(store);
	*result = tree;
	return 0;
}

/* The kernel sends no release for what is open, or just closed, when its connection ends. */
static void close_all_handles(struct tree *tree)
{
	struct node *node = node_get(list_first(&tree->all_nodes, struct node, all_link));

	while (node) {
		while (node_is_open(node))
			handle_free(list_first(&node->content->handles, struct handle, link));
		node_stop_lingering(node);

		struct list *link = node->all_link.next;
		struct node *next = link == &tree->all_nodes
					    ? NULL
					    : node_get(container_of(link, struct node, all_link));

		node_put(node);
		node = next;
	}
}

void tree_destroy(struct tree *tree)
{
	if (!tree)
		return;
	pinner_stop(tree);
	share_stop(tree);
	scout_stop(tree);
	errands_stop(tree);
	lock_acquire(&tree->lock);
	listings_close_all(tree);
	close_all_handles(tree);
	lock_release(&tree->lock);
	copy_halt_all(tree->store);
	janitor_stop(tree);
	tree_free(tree);
}
