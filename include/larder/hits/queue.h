/*
 * The queue of the opens that the hit table has answered, in their order. Any thread may add to it
 * without a lock. Each of two readers sees every open, and a reader's own lock guards its place.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Data that different threads write is kept this many bytes apart. */
#define CACHE_LINE 64

struct hit_queue;

enum hit_reader {
	HIT_READER_STORE, /* counts the opens, and passes them to the evictor */
	HIT_READER_TREE,  /* passes the opens to the tree's observer */
	HIT_READERS
};

struct hit_event {
	int64_t time; /* by clock_wall() */
	uint64_t id;
	uint64_t accesses; /* the file's count of opens, this one included */
	uint32_t size, partition;
	uint32_t thread, parent;
};

/* NULL without memory. */
struct hit_queue *hit_queue_create(void);
/* Accepts NULL. */
void hit_queue_destroy(struct hit_queue *queue);

/* Returns false if a reader has fallen so far behind that there is no room. Never waits. */
bool hit_queue_add(struct hit_queue *queue, const struct hit_event *event);
/* Gives the reader's next event, and returns false if there is none yet. */
bool hit_queue_take(struct hit_queue *queue, enum hit_reader reader, struct hit_event *event);

/*
 * Sleeps until events have had a moment to gather, or hit_queue_wake() is called. It may return for
 * no reason. Only one thread may call this.
 */
void hit_queue_await(struct hit_queue *queue);
void hit_queue_wake(struct hit_queue *queue);
