/* Directory entries, their names in RAM, and claims on names that we are changing. */
#pragma once

#include "state.h"

/* An entry in RAM. It belongs to the node that it leads to, and has a reference to its parent. */
struct name {
	struct table_link link; /* in tree->names */
	struct list node_link;	/* in node->names */
	struct node *parent, *node;
	struct meta_entry entry;
	char text[];
};

/* A name that we are changing. What the backing mount says of it meanwhile is ignored. */
struct claim {
	struct list link;
	struct node *parent;
	const char *text;
};

/* Records an entry. The caller calls entry_release() for an entry that this one replaces. */
void entry_put(struct node *parent, const char *text, const struct meta_entry *entry);
/* Deletes the record of a name. The caller calls entry_release() for the old entry. */
void entry_delete(struct node *parent, const char *text);
/* Tells the node of an entry that was replaced or deleted that the entry no longer leads to it. */
void entry_release(struct tree *tree, const struct meta_entry *entry, bool by_us);
/* Records that the name, as of now, leads to `node`, or with NULL is absent. */
void entry_set(struct node *parent, const char *text, const struct node *node);
/* Sets `flag` in the name's entry, so that the name is revalidated before its next use. */
void entry_distrust(struct node *parent, const char *text, enum meta_entry_flag flag);
/*
 * Keeps a name in RAM for as long as the node, as its last used one. -ESTALE if the node is not
 * current, or the name belongs to another node.
 */
int name_attach(struct node *parent, const char *text, struct node *node);
/* Gives a name to a node that has none, if the entry still leads to it. Returns whether it did. */
bool name_restore(struct node *parent, const char *text, struct node *node);
/* Frees a name and returns its parent, whose reference passes to the caller. */
struct node *name_free(struct name *name);
/* Claims a name until claim_release(). The claim borrows `parent` and `text`. */
void claim_take(struct claim *claim, struct node *parent, const char *text);
void claim_release(struct claim *claim);
bool name_is_claimed(const struct node *parent, const char *text);
