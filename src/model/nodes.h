/* The chain's memory: a bounded array of nodes, and their index by id. */
#pragma once

#include <larder/model/chain.h>

#define NODE_EDGES    4
#define NODE_MAX_SIZE (((uint64_t)1 << 48) - 1)

/* A slot and its generation, so that edges to a forgotten file lead nowhere. 0 is nothing. */
typedef uint32_t node_ref;

struct edge {
	node_ref target;
	float weight;
};

struct node {
	uint64_t id;
	uint64_t size : 48;
	uint64_t generation : 12;
	uint64_t in_use : 1;
	uint64_t requested : 1;	       /* since the hand last passed */
	struct edge edges[NODE_EDGES]; /* the latest first */
	uint8_t origins[NODE_EDGES]; /* of the reader that last took each: they tell crossing paths
					apart */
	float total;		     /* of their weights, and of edges that were dropped */
	uint32_t hour;		     /* of the latest step from it */
	uint32_t next_in_bucket;
};

/* Slot 0 is never used. */
struct nodes {
	struct node *slots;
	uint32_t *buckets;
	uint32_t room; /* of both: a power of two */
	uint32_t most_room;
	uint32_t top;  /* slots from here on have never been used */
	uint32_t hand; /* looks for a slot to reuse, once there can be no more */
};

int nodes_init(struct nodes *nodes);
void nodes_finish(struct nodes *nodes);

struct node *nodes_find(const struct nodes *nodes, uint64_t id);
/* A blank node for an id that has none. All nodes may move, and one may be removed. */
struct node *nodes_add(struct nodes *nodes, uint64_t id);
void nodes_remove(struct nodes *nodes, struct node *node);

static inline node_ref nodes_ref(const struct nodes *nodes, const struct node *node)
{
	return node->generation * CHAIN_MAX_FILES + (uint32_t)(node - nodes->slots);
}

/* NULL if the node has been removed. */
static inline struct node *nodes_follow(const struct nodes *nodes, node_ref ref)
{
	struct node *node = &nodes->slots[ref % CHAIN_MAX_FILES];

	return node->in_use && node->generation == ref / CHAIN_MAX_FILES ? node : NULL;
}

void nodes_save(const struct nodes *nodes, struct stream *stream);
/* Into nodes that are empty. */
int nodes_load(struct nodes *nodes, struct stream *stream);
