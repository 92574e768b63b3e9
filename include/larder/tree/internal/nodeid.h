/* The nodeid table: the nodes that the kernel knows. nodeid.c describes the scheme. */
#pragma once

#include <stdatomic.h>

#include "node.h"

struct nodeid_table {
	struct table detached; /* nodes that are no longer current, by nodeid */
	struct node *lost;     /* stands for each directory whose record is missing */
	struct list loaded;    /* current files, least recently used first */
	size_t loaded_count;
	atomic_bool crowded; /* too many files are loaded; read without the lock */
};

int nodeid_table_init(struct tree *tree);
/* Needs no lock. */
void nodeid_table_finish(struct nodeid_table *nodeids);
/* Counts one lookup by the kernel. The first one gives the node its nodeid. */
int nodeid_add_lookup(struct node *node);
/*
 * Counts one lookup of a current node under the nodeid of a file handle, and makes that the node's
 * nodeid. -ESTALE if the nodeid cannot be this file's, and -EBUSY
 * while an earlier node is open under it, or this node is in use under another.
 */
int nodeid_add_lookup_as(struct node *node, uint64_t nodeid);
/* The id that a nodeid names. Accepts any number, and needs no lock. */
uint64_t nodeid_to_id(uint64_t nodeid);
/* The node in RAM that has this nodeid, without a reference; or NULL. Accepts any number but 0. */
struct node *nodeid_find(const struct tree *tree, uint64_t nodeid);
/* As nodeid_find(), but reloads the node if need be, and takes a reference. */
struct node *nodeid_load(struct tree *tree, uint64_t nodeid);
/* The generation that goes with the node's nodeid. The root's is 0, as the kernel demands. */
uint32_t nodeid_generation(const struct node *node);
/* Gives the record a generation if it has none, and then returns true. Does not save it. */
bool nodeid_draw_generation(struct node *node);
/* Takes back lookups. With the last one the kernel's reference goes, which may free the node. */
void nodeid_forget(struct node *node, uint64_t lookups);
/* Keeps a node that is no longer current findable by its nodeid. */
void nodeid_note_detached(struct node *node);
/* Whether the kernel knows the file while its node is out of RAM. */
bool nodeid_is_unloaded(const struct tree *tree, uint64_t id);
/* The nodeid of the id's current node, loaded or not; 0 if the kernel knows none. */
uint64_t nodeid_of(const struct tree *tree, uint64_t id);
/*
 * Gives a node that was just read from its record the nodeid, lookups and name that it had when it
 * was unloaded. Does nothing for other nodes.
 */
void nodeid_reload(struct node *node);
/* Unloads the least recently used files while too many are loaded. Waits. */
void nodeid_unload_excess(struct tree *tree);

/* Notes in the word whether the kernel's pages are current. The node must not change any more. */
void nodeid_save_pages(const struct node *node);
/* Gives a current node the nodeid that a predecessor has saved. False if it has another one. */
bool nodeid_restore_current(struct node *node, uint64_t nodeid, uint64_t lookups);
/* Makes a node that is not current for a nodeid, with a reference. NULL without memory. */
struct node *nodeid_restore_detached(struct tree *tree, uint64_t nodeid, uint64_t lookups,
				     const struct meta_node *record, enum standing standing);
