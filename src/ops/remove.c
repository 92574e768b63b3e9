/* Taking names away: unlink, rmdir and rename. */
#include <larder/ops/ops.h>

#include <stdio.h>
#include <string.h>

#include <larder/tree/internal/alias.h>
#include <larder/tree/internal/backpointer.h>
#include <larder/tree/internal/change.h>
#include <larder/tree/internal/content.h>
#include <larder/tree/internal/descriptor.h>
#include <larder/tree/internal/entry.h>
#include <larder/tree/internal/lookup.h>
#include <larder/tree/internal/path_ref.h>
#include <larder/tree/internal/rules.h>
#include <larder/tree/internal/state.h>
#include <larder/tree/internal/tier_source.h>
#include <larder/tree/internal/version.h>

#include "defer.h"
#include "write.h"

/* The kernel tells of a close only after it has returned, so an unlink can overtake it. */
#define RELEASE_PATIENCE (10 * MILLISECOND)
#define RMDIR_RETRIES	 20
#define RMDIR_INTERVAL	 (25 * MILLISECOND)

/* One name that a change takes away or puts another file under. */
struct side {
	struct node *parent;
	const char *text;
	struct node *node; /* what the name leads to, if that is known */
	struct claim claim;
	struct path_ref ref;
	char spelling[SPELLING_SIZE]; /* holds `text` if the client gave an alias */
	bool unreadable; /* the database failed, so the name may have a node although `node` is NULL
			  */
};

static int side_init(struct side *side, struct node *parent, const char *text)
{
	int64_t life;

	*side = (struct side){ .parent = parent, .text = text };
	if (parent->tree->read_only)
		return -EROFS;

	int error = alias_resolve(parent, &side->text, side->spelling);

	if (!error)
		side->unreadable = lookup_recall(parent, side->text, &side->node, &life) == -EIO;
	return error;
}

static void side_finish(struct side *side)
{
	if (side->node && side->node->standing == NODE_CURRENT)
		node_end_keep_open(side->node);
	node_put(side->node);
}

/* Opens the descriptors that handles will need once the file has no name. */
static void prepare_to_lose(struct node *node)
{
	if (node && nodes_are_contended(node->tree))
		node_keep_open(node);
	if (!node || !node_is_open(node) || node_has_unsent_bytes(node))
		return;
	write_await_uploads(node);

	int64_t deadline = clock_monotonic() + RELEASE_PATIENCE;

	while (node->tree->remote && node_is_open(node) && tree_wait(node->tree, deadline) == 0)
		continue;
	descriptors_open_all(node);
}

/* sshfs and NFS hide a file that is removed while open, which keeps its directory from going. */
static void await_closes(struct node *node)
{
	if (!node || !node->tree->remote || node_type(node) != S_IFREG)
		return;

	struct tree *tree = node->tree;

	if (node->content && !node_is_open(node) && !node->keep_open)
		descriptor_park(&node->content->reader);
	if (!node->content && !node_was_just_closed(node))
		return;
	tree->busy_unlink = tree_now(tree);
	lock_release(&tree->lock);
	backing_await_closes(tree->backing);
	lock_acquire(&tree->lock);
}

/* Call this once side->ref is taken, and follow it with side_end() even on failure. */
static int side_begin(struct side *side)
{
	claim_take(&side->claim, side->parent, side->text);
	change_begin(side->parent);
	if (side->node)
		change_begin(side->node);
	return path_ref_block(side->node);
}

/* A deferred change has updated the attributes itself, and leaves no version to be learnt. */
static void side_end_deferred(struct side *side, int error)
{
	if (error == -EIO || error == -ESTALE) {
		entry_distrust(side->parent, side->text, META_ENTRY_EXPIRED);
		tree_invalidate_name(side->parent, side->text);
	}
	if (side->node) {
		side->node->changes--;
		node_save(side->node);
	}
	side->parent->changes--;
	path_ref_unblock(side->node);
	claim_release(&side->claim);
	path_ref_release(&side->ref);
}

static int side_prepare_deferred(struct side *side, bool loses_name, struct deferred_name *name)
{
	*name = (struct deferred_name){ side->parent, side->text, side->node, loses_name, 0 };
	if (!defer_applies(side->parent, side->text) || side->unreadable)
		return WRITEBACK_THROUGH;
	if (loses_name)
		prepare_to_lose(side->node);
	return defer_prepare(name);
}

/* Whether write-back has let go of the name, so that it can be changed on the backing mount. */
static int side_check_settled(const struct side *side)
{
	return writeback_is_settled(side->parent->tree->writeback, side->ref.path) ? 0 : -ESTALE;
}

static void side_end(struct side *side, int error)
{
	if (error && !nothing_happened(error)) {
		entry_distrust(side->parent, side->text, META_ENTRY_EXPIRED);
		if (outcome_is_unknown(error))
			tree_invalidate_name(side->parent, side->text);
	}
	if (side->node)
		change_end(side->node, CHANGE_METADATA, error);
	change_end(side->parent, CHANGE_METADATA, error);
	if (!error)
		pending_touch_directory(side->parent);
	path_ref_unblock(side->node);
	claim_release(&side->claim);
}

/* A directory that the backing mount calls not empty has entries that we do not know of. */
static void note_not_empty(struct node *directory, int error)
{
	if (!directory || (error != -ENOTEMPTY && error != -EEXIST) || !directory->record.listed)
		return;
	directory->record.listed = LISTED_LONG_AGO;
	node_save(directory);
}

/* Makes the name lead to `node`, or to nothing, and lets go of what it led to. */
static void replace(struct side *side, const struct node *node)
{
	struct meta_entry old;

	if (entry_get(side->parent, side->text, &old) < 0)
		old.id = 0;
	entry_set(side->parent, side->text, node);
	entry_release(side->parent->tree, &old, true);
}

static bool is_cached(const struct node *node)
{
	return node && node_type(node) == S_IFREG && copy_exists(node->tree->store, node->id);
}

static int remove_on_backing(struct tree *tree, const char *path, bool directory)
{
	for (int retries = 0;; retries++) {
		int error = unlocked(tree, backing_remove(tree->backing, path, directory));

		if (error != -ENOTEMPTY || retries == RMDIR_RETRIES || !tree->busy_unlink ||
		    tree_now(tree) - tree->busy_unlink > SERVER_CLOSE_DELAY)
			return error;

		int64_t deadline = clock_monotonic() + RMDIR_INTERVAL;

		while (tree_wait(tree, deadline) == 0)
			continue;
	}
}

/* Only a file with further links has a version that outlives the name. */
static int prepare_links(struct node *node)
{
	if (!node || node->record.entries <= 1)
		return 0;
	return change_prepare(node, CHANGE_METADATA);
}

static int remove_side(struct side *side, bool directory)
{
	int error = pending_settle(side->parent, side->text, true) ?: prepare_links(side->node);
	bool was_cached = is_cached(side->node);

	if (!error) {
		prepare_to_lose(side->node);
		error = path_ref_take(&side->ref, side->parent, side->text);
	}
	if (error)
		return error;
	error = side_begin(side) ?: side_check_settled(side);
	if (!error) {
		await_closes(side->node);
		error = remove_on_backing(side->parent->tree, side->ref.path, directory);
	}
	if (!error)
		replace(side, NULL);
	note_not_empty(side->node, error);
	side_end(side, error);
	path_ref_release(&side->ref);
	if (!error && was_cached)
		change_sync_if_racy(side->node);
	change_settle_if_needed(side->node);
	return error;
}

static int remove_deferred(struct side *side)
{
	struct deferred_name name;
	int error = side->node ? side_prepare_deferred(side, true, &name) : WRITEBACK_THROUGH;

	if (!error)
		error = path_ref_take(&side->ref, side->parent, side->text);
	if (error)
		return error;
	error = side_begin(side) ?: defer_remove(&name);
	if (!error)
		replace(side, NULL);
	side_end_deferred(side, error);
	return error;
}

static int remove_name(struct node *parent, const char *text, bool directory)
{
	struct side side;
	int error = side_init(&side, parent, text);

	if (!error)
		error = remove_deferred(&side);
	if (error == WRITEBACK_THROUGH)
		error = remove_side(&side, directory);
	side_finish(&side);
	return error;
}

int node_remove(struct node *parent, const char *name, bool directory)
{
	return locked(parent->tree, remove_name(parent, name, directory));
}

/* Renaming */

struct move {
	struct side from, to;
	unsigned flags;
};

/* Whether a check could take the file that arrives for the one that was there. */
static bool is_confusable(const struct move *move)
{
	const struct node *from = move->from.node;
	const struct node *to = move->to.node;

	if (!to || to->tree->stable_inodes)
		return false;
	return !from || node_type(to) == S_IFDIR || from->edited || to->edited ||
	       version_is_current(to, &from->record.attributes);
}

/*
 * Durably marks the names as unsure, in case of a crash or a rename whose outcome never becomes
 * known.
 */
static void mark_unsure(const struct move *move)
{
	struct tree *tree = move->to.parent->tree;

	entry_distrust(move->to.parent, move->to.text, META_ENTRY_UNSURE);
	if (move->flags & RENAME_EXCHANGE)
		entry_distrust(move->from.parent, move->from.text, META_ENTRY_UNSURE);
	lock_release(&tree->lock);
	meta_sync(tree->meta);
	lock_acquire(&tree->lock);
}

static void clear_unsure(const struct side *side)
{
	struct meta_entry entry;

	if (!side->node || entry_get(side->parent, side->text, &entry) < 0)
		return;
	entry.flags = META_ENTRY_EXPIRED;
	entry_put(side->parent, side->text, &entry);
}

/* The entry under which `node` was known passes to this side. */
static void arrive(const struct side *side, struct node *node)
{
	entry_set(side->parent, side->text, node);
	if (node)
		tier_source_note_change(node);
	if (!node)
		entry_distrust(side->parent, side->text, META_ENTRY_EXPIRED);
	else if (name_attach(side->parent, side->text, node) == 0)
		backpointer_update(node);
	if (node)
		rules_note_rename(node);
}

/* The old entry goes first: a crash must not leave one directory under two names. */
static void record_move(struct move *move)
{
	struct side *from = &move->from;
	struct side *to = &move->to;

	if (move->flags & RENAME_EXCHANGE) {
		entry_set(from->parent, from->text, NULL);
		arrive(to, from->node);
		arrive(from, to->node);
		return;
	}
	rules_pass_on_pin(to->node ? to->node->id : 0, from->node);
	if (from->node)
		entry_set(from->parent, from->text, NULL);
	else
		replace(from, NULL);
	replace(to, NULL);
	arrive(to, from->node);
	if (move->flags & RENAME_WHITEOUT)
		entry_distrust(from->parent, from->text, META_ENTRY_EXPIRED);
}

static int move_on_backing(struct move *move)
{
	struct tree *tree = move->from.parent->tree;
	bool confusable = is_confusable(move);

	if (confusable)
		mark_unsure(move);
	if (!(move->flags & RENAME_EXCHANGE))
		await_closes(move->to.node);

	int error = unlocked(tree, backing_rename(tree->backing, move->from.ref.path,
						  move->to.ref.path, move->flags));

	if (!error) {
		record_move(move);
	} else if (confusable && !outcome_is_unknown(error)) {
		clear_unsure(&move->to);
		clear_unsure(&move->from);
	}
	note_not_empty(move->to.node, error);
	return error;
}

static int move_between_paths(struct move *move)
{
	int error = side_begin(&move->from);
	int second_error = side_begin(&move->to);

	if (!error)
		error = second_error
				?: side_check_settled(&move->from)
				?: side_check_settled(&move->to)
				?: move_on_backing(move);
	side_end(&move->to, error);
	side_end(&move->from, error);
	return error;
}

static int prepare_move(struct move *move)
{
	struct node *from = move->from.node;
	struct node *to = move->to.node;
	int error = pending_settle(move->from.parent, move->from.text, true)
			    ?: pending_settle(move->to.parent, move->to.text, true);

	if (!error && from)
		error = change_prepare(from, CHANGE_METADATA);
	if (error || !to)
		return error;
	if (move->flags & RENAME_EXCHANGE)
		return change_prepare(to, CHANGE_METADATA);
	error = prepare_links(to);
	prepare_to_lose(to);
	return error;
}

/* Takes both paths or neither. */
static int take_paths(struct side *from, struct side *to)
{
	int error = path_ref_await_both(from->parent, to->parent)
			    ?: path_ref_take(&from->ref, from->parent, from->text)
			    ?: path_ref_take(&to->ref, to->parent, to->text);

	if (error)
		path_ref_release(&from->ref);
	return error;
}

static int move_deferred(struct move *move)
{
	struct deferred_name from, to;
	bool exchange = move->flags & RENAME_EXCHANGE;

	if (!move->from.node || (move->flags & RENAME_WHITEOUT) || (exchange && !move->to.node))
		return WRITEBACK_THROUGH;

	int error = side_prepare_deferred(&move->from, false, &from)
			    ?: side_prepare_deferred(&move->to, !exchange, &to)
			    ?: defer_protect(move->to.node, move->from.node) ?: take_paths(&move->from, &move->to);

	if (error)
		return error;
	error = side_begin(&move->from);
	error = side_begin(&move->to) ?: error ?: defer_rename(&from, &to, exchange);
	if (!error)
		record_move(move);
	side_end_deferred(&move->to, error);
	side_end_deferred(&move->from, error);
	return error;
}

static int run_move(struct move *move)
{
	struct side *from = &move->from;
	struct side *to = &move->to;
	int error = prepare_move(move) ?: take_paths(from, to);

	if (!error)
		error = move_between_paths(move);
	path_ref_release(&to->ref);
	path_ref_release(&from->ref);
	change_settle_if_needed(from->node);
	change_settle_if_needed(to->node);
	return error;
}

/*
 * Renames a file to another spelling of its name. Some backing mounts do nothing about that, so the
 * next listing says which spelling it has. With RENAME_NOREPLACE such a mount gives -EEXIST.
 */
static int respell(struct move *move, const char *new_text)
{
	struct node *parent = move->to.parent;
	bool exclusive = move->flags & RENAME_NOREPLACE;
	struct meta_entry entry;

	move->flags &= ~RENAME_NOREPLACE;
	node_put(move->to.node);
	move->to = (struct side){ .parent = parent, .text = new_text };

	int error = run_move(move);

	if (parent->record.listed) {
		parent->record.listed = LISTED_LONG_AGO;
		node_save(parent);
	}
	if (error || !exclusive)
		return error;

	struct snapshot snapshot = { 0 };
	bool unchanged = snapshot_take_anew(&snapshot, parent) == 0 &&
			 entry_get(parent, new_text, &entry) == -ENOENT;

	snapshot_finish(&snapshot);
	return unchanged ? -EEXIST : 0;
}

static bool is_respelling(const struct move *move, const char *new_text)
{
	return move->from.parent == move->to.parent && !(move->flags & RENAME_EXCHANGE) &&
	       strcmp(move->from.text, move->to.text) == 0 && strcmp(move->to.text, new_text) != 0;
}

static int rename_name(struct node *parent, const char *text, struct node *new_parent,
		       const char *new_text, unsigned flags)
{
	struct move move = { .flags = flags };
	int error = side_init(&move.from, parent, text);

	if (!error)
		error = side_init(&move.to, new_parent, new_text);
	/*
	 * An unloaded file whose record cannot be read would be taken for removed. After ESTALE the
	 * kernel looks it up and tries again.
	 */
	if (!error && (move.from.unreadable || (move.to.unreadable && flags & RENAME_EXCHANGE)))
		error = -ESTALE;
	/* Renaming one link of a file onto another does nothing. */
	if (!error && is_respelling(&move, new_text))
		error = respell(&move, new_text);
	else if (!error && (!move.from.node || move.from.node != move.to.node))
		error = move_deferred(&move);
	if (error == WRITEBACK_THROUGH)
		error = run_move(&move);
	side_finish(&move.to);
	side_finish(&move.from);
	return error;
}

int node_rename(struct node *parent, const char *name, struct node *new_parent,
		const char *new_name, unsigned flags)
{
	return locked(parent->tree, rename_name(parent, name, new_parent, new_name, flags));
}
