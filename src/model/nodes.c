#include "nodes.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/sample.h>

#define FIRST_ROOM 256
#define MAX_WEIGHT 1e6

int nodes_init(struct nodes *nodes)
{
	*nodes = (struct nodes){
		.slots = calloc(FIRST_ROOM, sizeof(*nodes->slots)),
		.buckets = calloc(FIRST_ROOM, sizeof(*nodes->buckets)),
		.room = FIRST_ROOM,
		.most_room = CHAIN_MAX_FILES,
		.top = 1,
	};
	return nodes->slots && nodes->buckets ? 0 : -ENOMEM;
}

void nodes_finish(struct nodes *nodes)
{
	free(nodes->slots);
	free(nodes->buckets);
}

static uint32_t *bucket_of(const struct nodes *nodes, uint64_t id)
{
	return &nodes->buckets[sample_hash(id) & (nodes->room - 1)];
}

struct node *nodes_find(const struct nodes *nodes, uint64_t id)
{
	for (uint32_t i = *bucket_of(nodes, id); i; i = nodes->slots[i].next_in_bucket)
		if (nodes->slots[i].id == id)
			return &nodes->slots[i];
	return NULL;
}

static void add_to_bucket(struct nodes *nodes, struct node *node)
{
	uint32_t *bucket = bucket_of(nodes, node->id);

	node->next_in_bucket = *bucket;
	*bucket = node - nodes->slots;
}

static bool grow(struct nodes *nodes)
{
	uint32_t room = nodes->room * 2;
	uint32_t *buckets = room <= nodes->most_room ? calloc(room, sizeof(*buckets)) : NULL;
	struct node *slots = buckets ? reallocarray(nodes->slots, room, sizeof(*slots)) : NULL;

	if (!slots) {
		free(buckets);
		return false;
	}
	free(nodes->buckets);
	nodes->buckets = buckets;
	nodes->slots = slots;
	nodes->room = room;
	for (uint32_t i = 1; i < nodes->top; i++)
		if (slots[i].in_use)
			add_to_bucket(nodes, &slots[i]);
	return true;
}

void nodes_remove(struct nodes *nodes, struct node *node)
{
	uint32_t *link = bucket_of(nodes, node->id);

	assert(node->in_use);
	while (&nodes->slots[*link] != node)
		link = &nodes->slots[*link].next_in_bucket;
	*link = node->next_in_bucket;
	*node = (struct node){ .generation = node->generation + 1 };
}

/* CLOCK. Where memory ran out early, the bound is merely lower. */
static struct node *free_slot(struct nodes *nodes)
{
	struct node *node;

	if (nodes->top < nodes->room || grow(nodes))
		return memset(&nodes->slots[nodes->top++], 0, sizeof(*node));
	for (;; node->requested = false) {
		nodes->hand = nodes->hand + 1 < nodes->top ? nodes->hand + 1 : 1;
		node = &nodes->slots[nodes->hand];
		if (!node->requested)
			break;
	}
	if (node->in_use)
		nodes_remove(nodes, node);
	return node;
}

struct node *nodes_add(struct nodes *nodes, uint64_t id)
{
	struct node *node = free_slot(nodes);

	assert(!node->in_use && !nodes_find(nodes, id));
	node->id = id;
	node->in_use = true;
	add_to_bucket(nodes, node);
	return node;
}

/* An edge is saved as the slot that it leads to, so generations start again. */
static void save_node(const struct nodes *nodes, const struct node *node, struct stream *stream)
{
	stream_put(stream, node->id);
	stream_put(stream, node->size);
	stream_put(stream, node->requested);
	stream_put(stream, node->hour);
	stream_put_double(stream, node->total);
	for (const struct edge *edge = node->edges; edge < node->edges + NODE_EDGES; edge++) {
		const struct node *target = nodes_follow(nodes, edge->target);

		stream_put(stream, target ? target - nodes->slots : 0);
		if (target) {
			stream_put_double(stream, edge->weight);
			stream_put(stream, node->origins[edge - node->edges]);
		}
	}
}

void nodes_save(const struct nodes *nodes, struct stream *stream)
{
	stream_put(stream, nodes->top);
	stream_put(stream, nodes->hand);
	for (uint32_t i = 1; i < nodes->top; i++) {
		stream_put(stream, nodes->slots[i].in_use);
		if (nodes->slots[i].in_use)
			save_node(nodes, &nodes->slots[i], stream);
	}
}

static void load_node(struct nodes *nodes, struct node *node, uint32_t top, struct stream *stream)
{
	node->id = stream_get(stream, UINT64_MAX);
	if (nodes_find(nodes, node->id))
		stream_fail(stream, -EBADMSG);
	node->in_use = true;
	add_to_bucket(nodes, node);
	node->size = stream_get(stream, NODE_MAX_SIZE);
	node->requested = stream_get(stream, true);
	node->hour = stream_get(stream, UINT32_MAX);
	node->total = (float)stream_get_double(stream, 0, MAX_WEIGHT);
	for (struct edge *edge = node->edges; edge < node->edges + NODE_EDGES; edge++) {
		edge->target = stream_get(stream, top - 1);
		if (edge->target) {
			edge->weight = (float)stream_get_double(stream, 0, node->total);
			node->origins[edge - node->edges] = stream_get(stream, UINT8_MAX);
		}
	}
}

int nodes_load(struct nodes *nodes, struct stream *stream)
{
	uint32_t top = stream_get(stream, CHAIN_MAX_FILES);

	nodes->hand = stream_get(stream, top);
	while (nodes->room < top)
		if (!grow(nodes))
			return stream_fail(stream, -ENOMEM);
	while (nodes->top < top && !stream->error) {
		struct node *node = free_slot(nodes);

		if (stream_get(stream, true))
			load_node(nodes, node, top, stream);
	}
	return stream->error;
}
