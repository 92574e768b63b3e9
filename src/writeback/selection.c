/* Selecting pending changes by path. */
#include "selection.h"

#include <sched.h>

#include <larder/base/spellings.h>

/* Other threads get the lock after this many inodes have been loaded. */
#define LOAD_BATCH 256

/* The part of `path` beyond `directory`, or NULL if it is not at or below that. */
static const char *beyond(const struct writeback *writeback, const char *path,
			  const char *directory)
{
	while (*directory) {
		size_t length = strcspn(path, "/"), wanted = strcspn(directory, "/");

		if (writeback->ignores_case
			    ? !spellings_match_first(path, directory)
			    : length != wanted || memcmp(path, directory, length) != 0)
			return NULL;
		path += length + (path[length] == '/');
		directory += wanted + (directory[wanted] == '/');
	}
	return path;
}

/* A path that cannot be built for want of memory counts as outside. */
bool slot_is_within(const struct writeback *writeback, const struct slot *slot, const char *path)
{
	char *own = *path ? slot_path(slot, LOCAL) : NULL;
	bool within = !*path || (own && beyond(writeback, own, path));

	free(own);
	return within;
}

static int matches_slot(const struct writeback *writeback, const struct slot *slot,
			const char *const *paths, size_t count)
{
	if (count == 1 && !*paths[0])
		return 1;

	char *own = slot_path(slot, LOCAL);
	int result = own ? 0 : -ENOMEM;

	for (size_t i = 0; i < count && !result; i++)
		result = beyond(writeback, own, paths[i]) != NULL;
	free(own);
	return result;
}

static int matches(const struct writeback *writeback, const struct writeback_inode *inode,
		   const char *const *paths, size_t count)
{
	const struct dentry *dentry;
	int result = 0;

	for (size_t i = 0; i < count && inode->id == ROOT_ID; i++)
		result |= !*paths[i];
	list_for_each(dentry, &inode->dentries, link) {
		for (enum side side = 0; side < SIDES && !result; side++)
			if (dentry->slots[side] &&
			    (!side || dentry->slots[side] != dentry->slots[0]))
				result = matches_slot(writeback, dentry->slots[side], paths, count);
	}
	return result;
}

static int compare_age(const void *a, const void *b)
{
	const struct writeback_inode *first = *(struct writeback_inode *const *)a;
	const struct writeback_inode *second = *(struct writeback_inode *const *)b;

	if (first->since != second->since)
		return first->since < second->since ? -1 : 1;
	return first->id < second->id ? -1 : first->id > second->id;
}

bool selection_is_leaving(const struct writeback_inode *inode)
{
	return inode->stage == SENDING && inode_is_settled(inode) && !inode_dentry(inode, LOCAL);
}

static int load_all(struct writeback *writeback, const struct directory *directory)
{
	int error = 0;

	while (!error && directory->unloaded.count) {
		error = spill_load_first(writeback, directory);
		if (writeback->spill.count % LOAD_BATCH == 0)
			released(writeback, sched_yield());
	}
	return error;
}

static int load_selected_entries(struct writeback *writeback, const struct writeback_inode *inode,
				 const char *const *paths, size_t count)
{
	char *own = directory_path(inode, NULL, LOCAL);
	int error = own ? 0 : -ENOMEM;

	for (size_t i = 0; i < count && !error; i++) {
		const char *rest = beyond(writeback, paths[i], own);

		if (beyond(writeback, own, paths[i]))
			error = load_all(writeback, inode->directory);
		else if (rest)
			error = spill_load_name(writeback, inode, rest);
	}
	free(own);
	return error;
}

static int load_selected(struct writeback *writeback, const char *const *paths, size_t count)
{
	struct spill *spill = &writeback->spill;
	struct writeback_inode *inode;

	if (!spill->count)
		return 0;

	struct selection directories = {
		calloc(spill->directory_count, sizeof(struct writeback_inode *)), 0
	};
	int error = directories.inodes ? 0 : -ENOMEM;

	list_for_each(inode, &writeback->all, all_link)
		if (!error && inode->directory && inode->directory->unloaded.count)
			directories.inodes[directories.count++] = inode_get(inode);
	spill->pauses++;
	for (size_t i = 0; i < directories.count && !error; i++)
		error = load_selected_entries(writeback, directories.inodes[i], paths, count);
	spill->pauses--;
	schedule_wake_timer(writeback, 0);
	selection_finish(writeback, &directories);
	return error;
}

int selection_take(struct writeback *writeback, const char *const *paths, size_t path_count,
		   struct selection *selection)
{
	struct writeback_inode *inode;

	assert_locked(&writeback->lock);

	int error = load_selected(writeback, paths, path_count);

	*selection = (struct selection){
		error ? NULL : calloc(writeback->inodes.count, sizeof(struct writeback_inode *)), 0
	};
	if (!selection->inodes)
		return error ? error : -ENOMEM;
	list_for_each(inode, &writeback->all, all_link) {
		if (!inode->since)
			continue;

		int match = selection_is_leaving(inode)
				    ? 1
				    : matches(writeback, inode, paths, path_count);

		if (match < 0) {
			selection_finish(writeback, selection);
			return match;
		}
		if (match)
			selection->inodes[selection->count++] = inode_get(inode);
	}
	qsort((void *)selection->inodes, selection->count, sizeof(struct writeback_inode *),
	      compare_age);
	return 0;
}

void selection_finish(struct writeback *writeback, struct selection *selection)
{
	for (size_t i = 0; i < selection->count; i++)
		inode_put(writeback, selection->inodes[i]);
	free((void *)selection->inodes);
	*selection = (struct selection){ 0 };
}
