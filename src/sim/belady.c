#include "belady.h"

#include <assert.h>
#include <stdlib.h>

#define NEVER UINT32_MAX

/*
 * A heap item is a next request's index above a key, and the largest is on top. Items whose request
 * has passed are not removed: they stay below all that are still to come.
 */
struct belady {
	const struct trace *trace;
	uint32_t *next; /* for each request */
	uint64_t *heap; /* from index 1 */
	size_t count;
};

struct belady *belady_create(const struct trace *trace)
{
	struct belady *belady = calloc(1, sizeof(*belady));
	uint32_t *upcoming = calloc((size_t)trace->keys + 1, sizeof(*upcoming));

	if (belady) {
		belady->trace = trace;
		belady->next = calloc(trace->count + 1, sizeof(*belady->next));
		belady->heap = calloc(trace->count + 1, sizeof(*belady->heap));
	}
	if (!upcoming || !belady || !belady->next || !belady->heap) {
		free(upcoming);
		belady_destroy(belady);
		return NULL;
	}
	for (size_t i = trace->count; i-- > 0;) {
		belady->next[i] = upcoming[trace->requests[i].key] ?: NEVER;
		upcoming[trace->requests[i].key] = i;
	}
	free(upcoming);
	return belady;
}

void belady_destroy(struct belady *belady)
{
	if (!belady)
		return;
	free(belady->next);
	free(belady->heap);
	free(belady);
}

void belady_note(struct belady *belady, size_t index)
{
	uint64_t item = (uint64_t)belady->next[index] << 32 | belady->trace->requests[index].key;
	size_t hole = ++belady->count;

	for (; hole > 1 && belady->heap[hole / 2] < item; hole /= 2)
		belady->heap[hole] = belady->heap[hole / 2];
	assert(belady->count <= belady->trace->count);
	belady->heap[hole] = item;
}

uint32_t belady_take_victim(struct belady *belady)
{
	uint64_t *heap = belady->heap, top = heap[1], item = heap[belady->count--];
	size_t hole = 1;

	while (hole * 2 <= belady->count) {
		size_t child = hole * 2;

		child += child < belady->count && heap[child + 1] > heap[child];
		if (heap[child] <= item)
			break;
		heap[hole] = heap[child];
		hole = child;
	}
	heap[hole] = item;
	return (uint32_t)top;
}
