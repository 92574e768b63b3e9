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
	uint64_t requested : 1;	       /* since the CLOCK hand last passed */
	struct edge edges[NODE_EDGES]; /* the latest first */
	/* For each edge, the cursor.origin of its last reader, to tell crossing paths apart. */
	uint8_t origins[NODE_EDGES];
	float total;   /* the sum of the weights, including those of dropped edges */
	uint32_t hour; /* when a reader last stepped on from this file */
	uint32_t next_in_bucket;
};

/* Slot 0 is never used. */
struct nodes {
	struct node *slots;
	uint32_t *buckets;
	uint32_t room;	    /* the length of `slots` and of `buckets`: a power of two */
	uint32_t most_room; /* the limit of `room` */
	uint32_t top;	    /* slots from here on have never been used */
	uint32_t hand;	    /* the CLOCK hand, which finds a slot to reuse once the array is full */
};

int nodes_init(struct nodes *nodes);
void nodes_finish(struct nodes *nodes);

struct node *nodes_find(const struct nodes *nodes, uint64_t id);
/*
 * Returns a blank node for an id that has none. May remove another node, and invalidates all
 * pointers to nodes.
 */
struct node *nodes_add(struct nodes *nodes, uint64_t id);
void nodes_remove(struct nodes *nodes, struct node *node);

static inline node_ref nodes_ref(const struct nodes *nodes, const struct node *node)
{
	return node->generation * CHAIN_MAX_FILES + (uint32_t)(node - nodes->slots);
}

/* Returns the node that `ref` names, or NULL if that node has been removed. */
static inline struct node *nodes_follow(const struct nodes *nodes, node_ref ref)
{
	struct node *node = &nodes->slots[ref % CHAIN_MAX_FILES];

	return node->in_use && node->generation == ref / CHAIN_MAX_FILES ? node : NULL;
}

void nodes_save(const struct nodes *nodes, struct stream *stream);
/* Fills `nodes`, which must be empty. */
int nodes_load(struct nodes *nodes, struct stream *stream);
