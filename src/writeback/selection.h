/* Selecting pending changes by path. Every function here needs the module's lock. */
#pragma once

#include <larder/writeback/internal/state.h>

struct selection {
	struct writeback_inode **inodes; /* with a reference to each; the oldest change first */
	size_t count;
};

/* Whether the slot's path, as the mount shows it, is `path` or lies below it. */
bool slot_is_within(const struct writeback *writeback, const struct slot *slot, const char *path);
/* A file that has been sent, and has left its names, may still be on its way into the store. */
bool selection_is_leaving(const struct writeback_inode *inode);
/* Loads and selects the inodes with unsent changes that have a slot at or below a path. Waits. */
int selection_take(struct writeback *writeback, const char *const *paths, size_t path_count,
		   struct selection *selection);
void selection_finish(struct writeback *writeback, struct selection *selection);
