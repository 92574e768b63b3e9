/* A ring. A writer claims a position, fills its slot, and then marks the slot with the position. */
#include <larder/hits/queue.h>

#include <semaphore.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <time.h>

#include <larder/base/clock.h>
#include <larder/base/util.h>

#define SLOTS 16384
/* The thread in hit_queue_await() is woken after this time, or after this many events. */
#define GATHERING (20 * MILLISECOND)
#define BATCH	  (SLOTS / 4)

struct slot {
	_Atomic uint64_t filled; /* 1 + the position of `event` */
	struct hit_event event;
};

/* Each position has a cache line of its own, since different threads write them. */
struct position {
	_Atomic uint64_t value;
	char padding[CACHE_LINE - sizeof(uint64_t)];
};

struct hit_queue {
	struct position end, read[HIT_READERS];
	atomic_bool asleep; /* the next writer is to post `wake` */
	sem_t wake;
	struct slot slots[SLOTS];
};

struct hit_queue *hit_queue_create(void)
{
	struct hit_queue *queue = calloc(1, sizeof(*queue));

	if (queue)
		sem_init(&queue->wake, 0, 0);
	return queue;
}

void hit_queue_destroy(struct hit_queue *queue)
{
	if (queue)
		sem_destroy(&queue->wake);
	free(queue);
}

static uint64_t oldest_unread(const struct hit_queue *queue)
{
	uint64_t by_store = queue->read[HIT_READER_STORE].value;
	uint64_t by_tree = queue->read[HIT_READER_TREE].value;

	return MIN(by_store, by_tree);
}

bool hit_queue_add(struct hit_queue *queue, const struct hit_event *event)
{
	uint64_t position = queue->end.value;

	do {
		if (position >= oldest_unread(queue) + SLOTS)
			return false;
	} while (!atomic_compare_exchange_weak(&queue->end.value, &position, position + 1));

	struct slot *slot = &queue->slots[position % SLOTS];

	slot->event = *event;
	atomic_store_explicit(&slot->filled, position + 1, memory_order_release);
	if (position % BATCH == 0 || (queue->asleep && atomic_exchange(&queue->asleep, false)))
		hit_queue_wake(queue);
	return true;
}

bool hit_queue_take(struct hit_queue *queue, enum hit_reader reader, struct hit_event *event)
{
	uint64_t position = queue->read[reader].value;
	const struct slot *slot = &queue->slots[position % SLOTS];

	if (slot->filled != position + 1)
		return false;
	*event = slot->event;
	atomic_store_explicit(&queue->read[reader].value, position + 1, memory_order_release);
	return true;
}

/* The first event after a pause ends the wait at once, and the next call lets others gather. */
void hit_queue_await(struct hit_queue *queue)
{
	int64_t deadline = clock_monotonic() + GATHERING;
	const struct timespec until = { deadline / SECOND, deadline % SECOND };

	if (sem_clockwait(&queue->wake, CLOCK_MONOTONIC, &until) == 0)
		return;
	queue->asleep = true;
	if (oldest_unread(queue) == queue->end.value)
		sem_wait(&queue->wake);
	queue->asleep = false;
}

void hit_queue_wake(struct hit_queue *queue)
{
	sem_post(&queue->wake);
}
