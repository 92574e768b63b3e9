/* Keeping the fetches of a file in order, where the backing mount needs that. */
#include "ordering.h"

#include "copy.h"
#include "fetch.h"
#include "store.h"

/* Fetching this many chunks again is cheaper than a new request. */
#define MAX_GAP 4

struct fetch *ordering_predecessor(const struct fetch *fetch)
{
	const struct store *store = fetch->copy->store;

	assert_locked(&store->lock);
	if (fetch->cancelled || fetch->index == FETCH_FINISH || !fetch->index ||
	    !backing_reads_in_order(store->backing))
		return NULL;

	struct fetch *before = fetch_find(fetch->copy, fetch->index - 1);

	return before && (before->state == FETCH_QUEUED || before->state == FETCH_RUNNING) ? before
											   : NULL;
}

uint64_t ordering_first_chunk(const struct copy *copy, uint64_t index)
{
	uint64_t next = copy->next_in_order;

	assert_locked(&copy->store->lock);
	if (index <= next || index - next > MAX_GAP ||
	    !backing_reads_in_order(copy->store->backing) || fetch_find(copy, index))
		return index;
	/* The kernel's first reads of a file can arrive out of order. */
	if (!next && index < SMALL_CHUNKS)
		return 0;
	/* A missing chunk in the gap shows that this is another reader's run. */
	for (uint64_t i = next; i < index; i++)
		if (!copy_has(copy, i))
			return index;
	return next;
}
