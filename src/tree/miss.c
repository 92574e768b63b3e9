#include <larder/tree/internal/miss.h>

#include <stdlib.h>

#include <larder/base/log.h>
#include <larder/store/lack.h>
#include <larder/tree/internal/content.h>
#include <larder/tree/internal/state.h>

#define FATE_FLAGS (META_NODE_COPY_KEPT | META_NODE_COPY_OUTDATED | META_NODE_COPY_REFUSED)

struct miss_counts tree_misses(const struct tree *tree)
{
	struct miss_counts counts;

	for (enum miss_reason reason = 0; reason < MISS_REASONS; reason++) {
		counts.all[reason] = tree->misses.all[reason];
		counts.last[reason] = tree->misses.last[reason];
	}
	return counts;
}

/* A prefetch that is under way does not keep a file's first open from being the first. */
static enum miss_reason reason_for(struct content *content)
{
	const struct node *node = content->node;
	struct copy_lack lack = copy_lack(content->copy);

	if (!rules_admit(node))
		return MISS_EXCLUDED;
	if (!store_is_caching(node->tree->store))
		return MISS_NO_ROOM;
	if (lack.too_large)
		return MISS_TOO_LARGE;
	if (node_has_flag(node, META_NODE_COPY_OUTDATED) || content->mode == CONTENT_LIVE)
		return MISS_CHANGED;
	if (node_has_flag(node, META_NODE_COPY_REFUSED))
		return MISS_NO_ROOM;
	if (!lack.empty && (node->record.accesses > 1 || node_has_flag(node, META_NODE_COPY_KEPT)))
		return MISS_PARTIAL;
	return node_has_flag(node, META_NODE_COPY_KEPT) ? MISS_EVICTED : MISS_FIRST;
}

static void log_miss(const struct node *node, enum miss_reason reason)
{
	char *path;

	if (!log_wants(LOG_LEVEL_DEBUG) || node_path(node, &path) < 0)
		return;
	log_debug("miss (%s): %s", miss_reason_name(reason), path);
	free(path);
}

enum miss_reason miss_count(struct content *content)
{
	struct tree *tree = content->node->tree;

	assert_locked(&tree->lock);

	enum miss_reason reason = reason_for(content);

	tree->misses.all[reason]++;
	tree->misses.last[reason] = clock_monotonic();
	log_miss(content->node, reason);
	return reason;
}

static void set_fate(struct node *node, enum meta_node_flag fate)
{
	assert_locked(&node->tree->lock);
	if ((node->record.flags & FATE_FLAGS) == fate)
		return;
	node->record.flags = (node->record.flags & ~FATE_FLAGS) | fate;
	node->accesses_unsaved = true;
}

void miss_note_close(struct content *content, bool complete)
{
	struct node *node = content->node;
	struct copy_lack lack = complete ? (struct copy_lack){ 0 } : copy_lack(content->copy);

	if (node->standing != NODE_CURRENT)
		return;
	if (lack.refused && !lack.too_large) {
		node->tree->misses.last[MISS_NO_ROOM] = clock_monotonic();
		set_fate(node, META_NODE_COPY_REFUSED);
	} else if (!lack.empty && node_size(node)) {
		set_fate(node, META_NODE_COPY_KEPT);
	}
}

void miss_note_change(struct node *node)
{
	bool has_bytes = node->content && !copy_lack(node->content->copy).empty;

	if (has_bytes || node_has_flag(node, META_NODE_COPY_KEPT))
		set_fate(node, META_NODE_COPY_OUTDATED);
}
