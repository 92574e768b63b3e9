/* The nodeid table: the nodes that the kernel knows. nodeid.c describes the scheme. */
#pragma once

#include <stdatomic.h>

#include "node.h"

struct nodeid_table {
	struct table detached; /* files that are no longer current, by nodeid */
	struct table unloaded; /* one word for each unloaded file, by id; see unloaded.h */
	struct list loaded;    /* current files, least recently used first */
	size_t loaded_count;
	atomic_bool crowded; /* too many files are loaded; read without the lock */
};

/* Needs no lock. */
int nodeid_table_init(struct nodeid_table *nodeids);
/* Needs no lock. */
void nodeid_table_finish(struct nodeid_table *nodeids);
/* Counts one lookup by the kernel. The first one gives the node its nodeid. */
int nodeid_add_lookup(struct node *node);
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
