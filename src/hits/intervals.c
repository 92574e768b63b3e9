/* Keeps the latest intervals of time that had any access. */
#include <larder/hits/intervals.h>

#include <larder/base/clock.h>
#include <larder/base/util.h>

void intervals_add(struct intervals *intervals, int64_t time, bool hit, uint64_t size)
{
	int64_t start = time / SECOND / HISTORY_INTERVAL_SECONDS * HISTORY_INTERVAL_SECONDS;
	struct history_interval *last =
		&intervals->ring[(intervals->count + HISTORY_INTERVALS - 1) % HISTORY_INTERVALS];

	/* Threads take the time before the lock, so a late access counts in the next interval. */
	if (!intervals->count || start > last->start ||
	    start < last->start - HISTORY_INTERVAL_SECONDS) {
		last = &intervals->ring[intervals->count++ % HISTORY_INTERVALS];
		*last = (struct history_interval){ .start = start };
	}
	if (hit) {
		last->hits++;
		last->hit_bytes += size;
	} else {
		last->misses++;
		last->missed_bytes += size;
	}
}

size_t intervals_list(const struct intervals *all, struct history_interval list[HISTORY_INTERVALS])
{
	size_t count = MIN(all->count, HISTORY_INTERVALS);

	for (size_t i = 0; i < count; i++)
		list[i] = all->ring[(all->count - count + i) % HISTORY_INTERVALS];
	return count;
}
