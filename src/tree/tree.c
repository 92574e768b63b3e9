/* Creating, configuring and destroying a tree, and its calls to the kernel. */
#include <larder/tree/internal/state.h>

#include <stdlib.h>
#include <sys/resource.h>

#include <larder/base/spellings.h>
#include <larder/base/wait.h>
#include <larder/tree/internal/content.h>
#include <larder/tree/internal/rules.h>
#include <larder/tree/internal/tier_source.h>

#define MAX_DESCRIPTORS 65536

int tree_wait(struct tree *tree, int64_t deadline)
{
	assert_locked(&tree->lock);
	return wait_until(&tree->changed, &tree->lock, deadline);
}

void tree_signal(struct tree *tree)
{
	assert_locked(&tree->lock);
	pthread_cond_broadcast(&tree->changed);
}

void tree_invalidate_node(const struct node *node)
{
	const struct tree_watcher *watcher = &node->tree->watcher;

	assert_locked(&node->tree->lock);
	if (watcher->node_changed && node->lookups)
		watcher->node_changed(watcher->context, node->nodeid);
}

void tree_invalidate_name(const struct node *parent, const char *text)
{
	const struct tree_watcher *watcher = &parent->tree->watcher;

	assert_locked(&parent->tree->lock);
	if (watcher->name_changed && parent->lookups)
		watcher->name_changed(watcher->context, parent->nodeid, text);
	/* A directory that is open can be read again without a word to us. */
	if (parent->kernel_listing.readers)
		tree_invalidate_node(parent);
}

void tree_watch(struct tree *tree, const struct tree_watcher *watcher)
{
	lock_acquire(&tree->lock);
	tree->watcher = watcher ? *watcher : (struct tree_watcher){ 0 };
	lock_release(&tree->lock);
}

void tree_set_observer(struct tree *tree, const struct tree_observer *observer)
{
	assert_locked(&tree->lock);
	tree->observer = observer ? *observer : (struct tree_observer){ 0 };
}

const struct tree_latencies *tree_latencies(const struct tree *tree)
{
	return &tree->latencies;
}

struct backing *tree_backing(const struct tree *tree)
{
	return tree->backing;
}

void tree_statfs(struct tree *tree, struct statvfs *space)
{
	locked(tree, fresh_poll_root(tree, space));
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
	tree->partitions = config->partitions;
	rules_configure(tree, &config->cache.rules);
	hits_set_limit(tree->hit_table, config->cache.hit_memory);
	hits_begin_epoch(tree->hit_table);
	lock_release(&tree->lock);
}

/*
 * Descriptors get a quarter of the limit on open files. The rest is for the database, for calls on
 * the backing mount and for I/O on copies.
 */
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
	return nodeid_add_lookup(tree->root);
}

static void tree_free(struct tree *tree)
{
	lock_acquire(&tree->lock);
	nodes_free_all(tree);
	lock_release(&tree->lock);
	table_finish(&tree->nodes);
	table_finish(&tree->names);
	spellings_clear(&tree->spellings);
	table_finish(&tree->spellings);
	nodeid_table_finish(&tree->nodeids);
	free(tree);
}

int tree_create(struct backing *backing, struct store *store, struct tier *tier,
		struct takeover *takeover, const struct config *config, bool read_only,
		struct tree **result)
{
	struct tree *tree = malloc(sizeof(*tree));

	if (!tree)
		return -ENOMEM;
	*tree = (struct tree){
		.backing = backing,
		.store = store,
		.tier = tier,
		.takeover = takeover,
		.meta = store_meta(store),
		.hit_table = store_hit_table(store),
		.read_only = read_only,
		.remote = backing_is_remote(backing),
		.stable_inodes = backing_has_stable_inodes(backing),
		.max_descriptors = descriptor_budget(),
		.lock = LOCK_INITIALIZER(LOCK_TREE),
		.changed = PTHREAD_COND_INITIALIZER,
		.reclaimer.wake = PTHREAD_COND_INITIALIZER,
	};
	list_init(&tree->all_nodes);
	list_init(&tree->claims);
	list_init(&tree->listings);
	list_init(&tree->passes);
	list_init(&tree->descriptors);
	list_init(&tree->retired);
	list_init(&tree->passed_through);
	tree_configure(tree, config);

	int error = table_init(&tree->nodes);

	if (!error)
		error = table_init(&tree->names);
	if (!error)
		error = table_init(&tree->spellings);
	if (!error)
		error = locked(tree, nodeid_table_init(tree));
	if (!error)
		error = locked(tree, load_root(tree));
	if (error) {
		tree_free(tree);
		return error;
	}
	tier_source_start(tree);
	*result = tree;
	return 0;
}

void tree_destroy(struct tree *tree)
{
	if (!tree)
		return;
	assert(!tree->observer.opened && !tree->rules_listener.changed);
	tier_source_stop(tree);
	copy_halt_all(tree->store);
	tree_free(tree);
}
