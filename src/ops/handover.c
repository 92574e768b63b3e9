/* What the senders of write-back tell the tree: that a file has arrived, or that a name is lost. */
#include <larder/ops/ops.h>

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>

#include <larder/tree/internal/alias.h>
#include <larder/tree/internal/change.h>
#include <larder/tree/internal/entry.h>
#include <larder/tree/internal/handle.h>
#include <larder/tree/internal/lookup.h>
#include <larder/tree/internal/observe.h>
#include <larder/tree/internal/pending.h>
#include <larder/tree/internal/saved.h>
#include <larder/tree/internal/version.h>

/* A file that clients keep busy for longer than this is offered again later. */
#define PATIENCE (100 * MILLISECOND)

/* The node that a name leads to, however old the entry, with a reference; or NULL. Waits. */
static struct node *find_child(struct node *parent, const char *text, bool may_ask)
{
	struct node *node;
	int64_t life;

	lookup_recall(parent, text, &node, &life);
	if (!node && may_ask && lookup_ask(parent, text, &node) < 0)
		return NULL;
	if (node && name_attach(parent, text, node) < 0) {
		node_put(node);
		return NULL;
	}
	return node;
}

/* The directory of the path's last name, with a reference; or NULL. Waits. */
static struct node *find_parent(struct tree *tree, const char *path, bool may_ask,
				const char **text)
{
	struct node *parent = node_get(tree->root);

	for (const char *slash; parent && (slash = strchr(path, '/')); path = slash + 1) {
		char *name = strndup(path, slash - path);
		struct node *child = name ? find_child(parent, name, may_ask) : NULL;

		free(name);
		node_put(parent);
		parent = child;
	}
	*text = path;
	return parent;
}

/* A file that has arrived */

static bool is_node_of(const struct node *node, const struct writeback_handover *handover)
{
	return node && node->standing == NODE_CURRENT && node_has_unsent_bytes(node) &&
	       node->record.attributes.st_ino == handover->before.st_ino;
}

static bool is_busy(const struct node *node)
{
	return node->changes || (node->content && node->content->switching);
}

static void adopt_version(struct node *node, const struct stat *after)
{
	struct meta_node *record = &node->record;

	pending_keep_ctime(node);
	record->attributes = *after;
	record->checked = tree_now(node->tree);
	record->needs_recheck = 0;
	record->flags &= ~(META_NODE_EXPIRED | META_NODE_TOUCHED | META_NODE_XATTRS_CURRENT);
	if (!node->tree->stable_inodes && after->st_nlink < record->entries)
		record->flags |= META_NODE_OWN_LINKS;
	if (after->st_nlink > 1)
		meta_inode_put(node->tree->meta, after->st_ino, node->id);
	node->changes_begun++;
	node->closed = record->checked;
	node_save(node);
}

/* A writer needs a descriptor in case the file is changed from outside, or loses its name. */
static void open_writers(struct content *content)
{
	for (bool again = true; again;) {
		struct handle *handle;

		again = false;
		list_for_each(handle, &content->handles, link) {
			struct descriptor *writer = &handle->writer;

			if (writer->access != O_RDONLY && !writer->file && !writer->busy) {
				again = descriptor_use(writer, NULL) == 0 &&
					content->node->tree->descriptor_count <
						content->node->tree->max_descriptors;
				break;
			}
		}
	}
}

static void set_mode(struct node *node, mode_t mode)
{
	const struct stat values = { .st_mode = mode };
	struct op_target op;

	if (op_target_take(&op, node, NULL) < 0)
		return;
	unlocked(node->tree,
		 backing_setattr(node->tree->backing, &op.target, &values, BACKING_SET_MODE));
	op_target_release(&op);
}

/* A file that was created read-only is made writable for as long as it takes to open it. */
static void let_writers_through(struct content *content)
{
	const mode_t needed = S_IRUSR | S_IWUSR;
	struct node *node = content->node;
	mode_t mode = node->record.attributes.st_mode;

	open_writers(content);
	if ((mode & needed) == needed || !content_has_handle(content, O_WRONLY) ||
	    descriptor_best(node))
		return;
	change_begin(node);
	set_mode(node, mode | needed);
	open_writers(content);
	set_mode(node, mode);
	change_end(node, CHANGE_METADATA, 0);
	change_settle(node);
}

/* The copy is filled from the overlay's file, so that nothing is fetched again. */
static void fill_copy(struct content *content, const struct writeback_handover *handover)
{
	struct node *node = content->node;
	struct tree *tree = node->tree;
	struct writeback_inode *inode = content->pending;
	struct version version = version_of(tree, handover->after);

	content->switching = true;
	content->sent = handover->has_bytes ? inode : NULL;
	content->pending = NULL;
	content->unconfirmed = false;
	adopt_version(node, handover->after);
	descriptors_close_all(content);
	copy_discard(content->copy, version.size, false);
	copy_set_version(content->copy, &version, true);
	if (!node_is_open(node))
		content_assign_partition(content, handover->before.st_uid);
	if (content->sent)
		unlocked(tree, copy_fetch(content->copy, false));
	else
		tree_invalidate_node(node);
	let_writers_through(content);
	content->sent = NULL;
	while (content->pending_uses)
		lock_wait(&tree->changed, &tree->lock);
	writeback_detach(tree->writeback, inode);
	content->switching = false;
	tree_signal(tree);
}

/*
 * A writer keeps its file in the overlay if the file has been changed from outside, so that further
 * writes become a conflict copy, and if the backing mount takes no write at an offset.
 */
static bool is_needed_by_writer(const struct content *content,
				const struct writeback_handover *handover)
{
	return content_has_handle(content, O_WRONLY) &&
	       (!handover->after || backing_reads_in_order(content->node->tree->backing));
}

static void take_over(struct node *node, struct writeback_handover *handover)
{
	struct writeback *writeback = node->tree->writeback;
	struct content *content = NULL;

	if (node_type(node) == S_IFREG && content_get(node, &content) < 0)
		return;

	bool releases = !(content && is_needed_by_writer(content, handover));

	if (releases)
		saved_note_sent(node, handover->after);
	if (releases && writeback_release(writeback, handover, content != NULL)) {
		if (!handover->after)
			observe_retire(node, NULL);
		else if (content)
			fill_copy(content, handover);
		else
			adopt_version(node, handover->after);
	}
	saved_update(node);
	content_put(content);
}

/* A rename or a new mode has moved the ctime, and the copy is as good as before. */
static void restamp(struct node *node, const struct writeback_handover *handover)
{
	if (!node || !handover->after || node->standing != NODE_CURRENT || node_is_changing(node) ||
	    !version_is_current(node, &handover->before))
		return;
	node->restamping = true;
	node->closed = tree_now(node->tree);
	observe_node(node, handover->after, tree_now(node->tree));
}

static void hand_over(struct node *parent, const char *text, struct writeback_handover *handover)
{
	struct tree *tree = parent->tree;
	bool held = writeback_holds(&handover->before);
	struct node *node = find_child(parent, text, held);
	int64_t deadline = clock_monotonic() + PATIENCE;
	int error = 0;

	if (held && node && !is_node_of(node, handover)) {
		node_put(node);
		node = NULL;
		if (lookup_ask(parent, text, &node) == 0 && node)
			name_attach(parent, text, node);
	}
	while (!error && (name_is_claimed(parent, text) || (node && is_busy(node))))
		error = tree_wait(tree, MIN(deadline, clock_monotonic() + MILLISECOND)) &&
			clock_monotonic() >= deadline;
	if (!error && held && is_node_of(node, handover))
		take_over(node, handover);
	else if (!error && writeback_release(tree->writeback, handover, 0) && !held)
		restamp(node, handover);
	node_put(node);
}

static void note_sent(void *context, struct writeback_handover *handover)
{
	struct tree *tree = context;
	const char *text;

	lock_acquire(&tree->lock);
	struct node *parent =
		find_parent(tree, handover->path, writeback_holds(&handover->before), &text);

	if (parent)
		hand_over(parent, text, handover);
	else
		writeback_release(tree->writeback, handover, 0);
	node_put(parent);
	lock_release(&tree->lock);
}

/* A name that shows something else now */

static void expire(struct node *node)
{
	if (node->record.listed)
		node->record.listed = LISTED_LONG_AGO;
	node->record.checked = tree_now(node->tree);
	node_mark(node, META_NODE_EXPIRED);
	tree_invalidate_node(node);
}

static void distrust(struct node *parent, const char *text)
{
	struct node *node = find_child(parent, text, false);
	struct meta_entry entry;

	if (node) {
		expire(node);
		change_forget_xattrs(node);
	}
	/* During an outage an expired entry is still served, and this file is not there. */
	if (node && node_has_unsent_bytes(node) && backing_is_down(parent->tree->backing) &&
	    entry_get(parent, text, &entry) == 0) {
		entry_set(parent, text, NULL);
		entry_release(parent->tree, &entry, false);
	}
	if (node && node_has_unsent_bytes(node))
		observe_retire(node, NULL);
	node_put(node);
	entry_distrust(parent, text, META_ENTRY_EXPIRED);
	tree_invalidate_name(parent, text);
}

static void note_changed(void *context, const char *path)
{
	struct tree *tree = context;
	const char *text;

	lock_acquire(&tree->lock);
	struct node *parent = find_parent(tree, path, false, &text);

	if (parent)
		expire(parent);
	if (parent && *text)
		distrust(parent, text);
	node_put(parent);
	lock_release(&tree->lock);
}

void ops_use_writeback(struct tree *tree, struct writeback *writeback)
{
	const struct writeback_host host = { tree, note_sent, note_changed };

	if (!writeback)
		return;
	writeback_connect(writeback, tree->backing, &host);
	lock_acquire(&tree->lock);
	tree->writeback = writeback;
	if (alias_ignores_case(tree->root))
		writeback_ignore_case(writeback);
	lock_release(&tree->lock);
}
