/*
 * Taking in what the backing mount says: which file a name leads to, and whether that file has
 * changed. A regular file that was changed from outside is retired and goes on as a new node. Any
 * other node takes its new attributes in place. Nothing here waits.
 */
#pragma once

#include "path_ref.h"

/* What one stat, or one entry of a listing, said about a name. */
struct stat_result {
	const struct stat *found; /* NULL if the name is absent */
	int64_t asked;		  /* when the call began */
	bool listed;		  /* the result is part of a listing */
	bool type_only;		  /* `found` has nothing but the file's type */
};

/*
 * Records an answer about a name, unless a newer one is known. `*node` is what the name then leads
 * to, with a reference, or NULL. -EAGAIN if the name is claimed, or was distrusted after the call
 * began; -ESTALE if `parent` is not current.
 */
int observe_name(struct node *parent, const char *text, const struct stat_result *answer,
		 struct node **node);
/*
 * Records attributes that are certainly the node's own, such as those from its descriptor. They are
 * ignored if newer ones are known, or a change of ours is under way.
 */
void observe_node(struct node *node, const struct stat *found, int64_t asked);
/* Records what was found at `ref`, the node's own path. `found` is NULL if nothing was there. */
void observe_path(struct node *node, const struct path_ref *ref, const struct stat *found,
		  int64_t asked);
/*
 * Detaches a node whose file was changed from outside, and invalidates its names in the kernel.
 * Open handles keep the node; their content goes live if its copy may have parts of two
 * versions. `found` is what the file has become, or NULL if that is not known.
 */
void observe_retire(struct node *node, const struct stat *found);
