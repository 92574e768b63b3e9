/* Finding out what a name leads to. */
#pragma once

#include "state.h"

/*
 * Gives what is remembered of a name, and its life: the node with a reference, or NULL if the name
 * is absent. -ENODATA if nothing is remembered.
 */
int lookup_recall(struct node *parent, const char *text, struct node **node, int64_t *life);
/* Gives what lookup_recall() does and returns true, unless that is nothing or has expired. */
bool lookup_if_fresh(struct node *parent, const char *text, struct node **node, int64_t *life);
/*
 * Gives what a name leads to, as lookup_recall() does, but revalidates a name that has expired or
 * is unknown. `*life` is set only for a name that is absent. Waits.
 */
int lookup_find(struct node *parent, const char *text, struct node **node, int64_t *life);
/* Describes the node for the kernel under this name, and counts one lookup. */
int lookup_expose(struct node *parent, const char *text, struct node *node, struct node_info *info);
