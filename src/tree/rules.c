/* What cache.include, cache.exclude and cache.pin make of a file, and how pins follow names. */
#include <larder/tree/internal/rules.h>

#include <stdlib.h>
#include <string.h>

#include <larder/base/glob.h>
#include <larder/base/log.h>
#include <larder/base/units.h>
#include <larder/tree/internal/content.h>
#include <larder/tree/internal/entry.h>

enum verdict {
	VERDICT_NONE, /* the file has no path to be judged by */
	VERDICT_EXCLUDED,
	VERDICT_CACHED,
	VERDICT_PINNED,
};

bool rules_exist(const struct tree *tree)
{
	assert_locked(&tree->lock);
	return *tree->rules.include || *tree->rules.exclude || *tree->rules.pin;
}

void rules_set_listener(struct tree *tree, const struct rules_listener *listener)
{
	assert_locked(&tree->lock);
	tree->rules_listener = listener ? *listener : (struct rules_listener){ 0 };
}

static void notify_listener(const struct tree *tree)
{
	if (tree->rules_listener.changed)
		tree->rules_listener.changed(tree->rules_listener.context);
}

void rules_configure(struct tree *tree, const struct config_rules *rules)
{
	assert_locked(&tree->lock);

	bool changed = memcmp(&tree->rules, rules, sizeof(*rules)) != 0;

	tree->rules = *rules;
	if (changed)
		notify_listener(tree);
}

static enum verdict judge_path(const struct config_rules *rules, const char *path)
{
	if (glob_matches(rules->exclude, path))
		return VERDICT_EXCLUDED;
	if (glob_matches(rules->pin, path))
		return VERDICT_PINNED;
	return !*rules->include || glob_matches(rules->include, path) ? VERDICT_CACHED
								      : VERDICT_EXCLUDED;
}

static enum verdict judge(const struct node *file)
{
	const struct tree *tree = file->tree;
	char *path;

	if (!rules_exist(tree))
		return VERDICT_CACHED;
	if (node_path(file, &path) < 0)
		return VERDICT_NONE;

	enum verdict verdict = judge_path(&tree->rules, path);

	free(path);
	if (verdict == VERDICT_PINNED &&
	    (uint64_t)file->record.attributes.st_size > tree->max_file_size)
		return VERDICT_CACHED;
	return verdict;
}

bool rules_admit(const struct node *file)
{
	assert_locked(&file->tree->lock);
	return judge(file) != VERDICT_EXCLUDED ||
	       (pin_reasons(file->tree->store, file->id) & PIN_BY_COMMAND);
}

static void complain_of_room(const struct node *file)
{
	char *path;

	if (node_path(file, &path) < 0)
		return;
	log_warning("cache.pin names %s, but its %s do not fit beside the other pins; "
		    "raise cache.size, or pin less",
		    path, units_size(file->record.attributes.st_size).text);
	free(path);
}

/* Pins or unpins the file as cache.pin says. Returns whether the file may be cached. */
static bool apply(struct node *file)
{
	struct store *store = file->tree->store;
	struct pin_file pin = { file->id, file->record.attributes.st_size };
	enum verdict verdict = judge(file);

	if (verdict == VERDICT_NONE)
		return true;
	if (verdict != VERDICT_EXCLUDED)
		backpointer_save(file);
	if (pin_set(store, pin, PIN_BY_SETTING, verdict == VERDICT_PINNED) == -ENOSPC)
		complain_of_room(file);
	return verdict != VERDICT_EXCLUDED || pin_reasons(store, file->id);
}

void rules_enforce(struct node *file)
{
	assert_locked(&file->tree->lock);
	if (!apply(file))
		copy_drop(file->tree->store, file->id);
}

void rules_note_open(struct content *content)
{
	struct node *file = content->node;

	assert_locked(&content->node->tree->lock);
	if (rules_exist(file->tree) && !apply(file))
		copy_discard(content->copy, file->record.attributes.st_size, true);
}

void rules_pass_on_pin(uint64_t replaced, struct node *file)
{
	if (!replaced || !file || node_type(file) != S_IFREG ||
	    !(pin_reasons(file->tree->store, replaced) & PIN_BY_COMMAND))
		return;
	backpointer_save(file);
	pin_set(file->tree->store, (struct pin_file){ file->id, file->record.attributes.st_size },
		PIN_BY_COMMAND, true);
}

void rules_note_replacement(struct node *parent, const char *text, uint64_t replaced,
			    struct node *file)
{
	if (!replaced || node_type(file) != S_IFREG || !pin_reasons(file->tree->store, replaced) ||
	    name_attach(parent, text, file) < 0)
		return;
	rules_pass_on_pin(replaced, file);
	rules_enforce(file);
}

/* Has the next open of each file at or below the node judge the file by its new path. */
static void end_hit_terms(struct node *node)
{
	struct tree *tree = node->tree;

	if (node_type(node) == S_IFDIR)
		hits_begin_epoch(tree->hit_table);
	if (node->content)
		node->content->hit_terms.epoch = 0;
	if (node->in_hit_table)
		tree->hit_listener->gone(tree, node->id);
}

void rules_note_rename(struct node *node)
{
	struct tree *tree = node->tree;

	assert_locked(&node->tree->lock);
	if (rules_exist(tree) || tree->partitions.count)
		end_hit_terms(node);
	if (!rules_exist(tree))
		return;
	if (node_type(node) == S_IFDIR)
		notify_listener(tree);
	else if (node_type(node) == S_IFREG &&
		 (copy_exists(tree->store, node->id) || pin_reasons(tree->store, node->id)))
		rules_enforce(node);
}

static int is_pinned(const struct node *file)
{
	struct store *store = file->tree->store;

	if (node_type(file) != S_IFREG)
		return -ENODATA;
	return pin_reasons(store, file->id) ||
	       (!file->record.accesses && judge(file) == VERDICT_PINNED);
}

int node_is_pinned(struct node *node)
{
	return locked(node->tree, is_pinned(node));
}
