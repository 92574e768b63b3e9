/*
 * How long what is remembered may be trusted, and revalidating it afterwards. A "life" is the
 * number of nanoseconds that are left: 0 once expired, and possibly FOREVER.
 */
#pragma once

#include "state.h"

/* The life of something that was checked at the time `checked`. */
int64_t fresh_life(const struct tree *tree, int64_t checked);
/* When the directory was listed, or 0 if no listing can be relied on. */
int64_t fresh_listed(const struct node *directory);
/*
 * The life of an entry that leads to `node`. With a NULL `node`, only the entry's own age counts.
 */
int64_t fresh_name_life(const struct node *parent, const struct meta_entry *entry,
			const struct node *node);
/* Whether expired data may be served, now that revalidating it has failed with `error`. */
bool fresh_may_serve(const struct tree *tree, ssize_t error);
/* Whether expired data may be served without a try, because the backing mount is down. */
bool fresh_is_offline(const struct tree *tree);
/*
 * Stats a path on the backing mount, and records nothing. `by_opening` opens the file to get past
 * the attribute cache of sshfs. Waits.
 */
int fresh_stat(struct tree *tree, const char *path, bool by_opening, struct stat *found);
/*
 * Asks the backing mount about the node, and records the answer, which may retire the node. -ESTALE
 * if its name is gone. Waits.
 */
int fresh_revalidate(struct node *node);
/* Fills in the nodeid, the attributes and their life, as the kernel is to see them. */
void fresh_describe(struct node *node, struct node_info *info);
