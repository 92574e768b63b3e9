/*
 * How many bytes the link moves in the time of one miss. The backing module measures speed only
 * from large reads, which a program that reads small files never makes. So this learns from the
 * prefetches themselves, as TCP does: the estimate grows while they are prompt, and shrinks when
 * they queue.
 */
#include "private.h"

#define LEAST_CAPACITY (8 * KIB)
#define MOST_CAPACITY  (2 * MIB)

void link_note_idle(struct prefetch *prefetch)
{
	struct history_link measured = history_link(prefetch->evictor);

	assert_locked(tree_lock(prefetch->tree));
	if (measured.measured && !prefetch->link.running_bytes)
		prefetch->link.latency = measured.latency;
}

struct link_fetch link_begin_fetch(struct prefetch *prefetch, uint64_t size)
{
	struct link *link = &prefetch->link;

	if (!link->running_bytes)
		link_note_idle(prefetch);
	link->running_bytes += size;
	return (struct link_fetch){ clock_monotonic(), size, link->running_bytes };
}

void link_end_fetch(struct prefetch *prefetch, const struct link_fetch *fetch, bool succeeded)
{
	struct link *link = &prefetch->link;
	uint64_t in_flight = MAX(fetch->in_flight, link->running_bytes);
	int64_t delay = clock_monotonic() - fetch->start - link->latency;

	assert_locked(tree_lock(prefetch->tree));
	link->running_bytes -= fetch->size;
	if (!succeeded || !link->latency)
		return;

	double moved = (double)in_flight * (double)link->latency /
		       (double)MAX(delay, link->latency / 2 + 1);
	uint64_t sample = (uint64_t)MIN(MAX(moved, LEAST_CAPACITY), MOST_CAPACITY);

	if (sample > link->capacity)
		link->capacity = sample;
	else if (delay > link->latency)
		link->capacity = MAX(sample, link->capacity - link->capacity / 8);
}
