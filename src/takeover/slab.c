/* Records that come and go: those of handles and of nodes. */
#include "private.h"

#include <string.h>

/* Each run of this many records belongs to one shard. */
#define RUN 32

#define ONE_TAKE ((uint64_t)1 << 32)
#define TAKES	 (~(ONE_TAKE - 1))

static struct shard *shard_of(struct slab *slab, uint32_t index)
{
	return &slab->shards[index / RUN % SLAB_SHARDS];
}

void slab_free(struct slab *slab, struct saved_head *record)
{
	struct shard *shard = shard_of(slab, record->index);

	atomic_store_explicit(&record->key, 0, memory_order_release);

	uint64_t top = shard->free;

	do
		atomic_store_explicit(&record->next_free, (uint32_t)top, memory_order_relaxed);
	while (!atomic_compare_exchange_weak(&shard->free, &top,
					     (top & TAKES) | (record->index + 1)));
}

static void collect(struct slab *slab, uint32_t first, uint32_t end)
{
	while (end-- > first) {
		struct saved_head *record = array_at(slab->array, end);

		record->index = end;
		if (!record->key)
			slab_free(slab, record);
	}
}

void slab_init(struct slab *slab, struct array *array, _Atomic uint32_t *made)
{
	*slab = (struct slab){ array, made, .growth = LOCK_INITIALIZER(LOCK_TAKEOVER_GROWTH) };
	collect(slab, 0, *made);
}

static struct saved_head *take_from(const struct slab *slab, struct shard *shard)
{
	for (uint64_t top = shard->free; (uint32_t)top;) {
		struct saved_head *record = array_at(slab->array, (uint32_t)top - 1);

		if (atomic_compare_exchange_weak(&shard->free, &top,
						 ((top & TAKES) + ONE_TAKE) | record->next_free))
			return record;
	}
	return NULL;
}

/* Makes a run of records for each shard. */
static int extend(struct takeover *takeover, struct slab *slab)
{
	lock_acquire(&slab->growth);
	uint32_t first = *slab->made, end = first + RUN * SLAB_SHARDS;
	int error = end > slab->array->length ? takeover_grow(takeover, slab->array) : 0;

	if (!error) {
		*slab->made = end;
		collect(slab, first, end);
	}
	lock_release(&slab->growth);
	return error;
}

/* A thread stays with a shard until that is empty. */
void *slab_take(struct takeover *takeover, struct slab *slab)
{
	static atomic_uint threads;
	static __thread unsigned turn;
	struct saved_head *record;

	if (!turn)
		turn = ++threads;
	for (unsigned tries = 1; !(record = take_from(slab, &slab->shards[turn % SLAB_SHARDS]));
	     tries++) {
		turn++;
		if (tries % SLAB_SHARDS == 0 && extend(takeover, slab) < 0)
			return NULL;
	}
	memset(record + 1, 0, slab->array->item_size - sizeof(*record));
	return record;
}

void *slab_next(const struct slab *slab, const struct saved_head *previous)
{
	for (uint32_t index = previous ? previous->index + 1 : 0; index < *slab->made; index++) {
		struct saved_head *record = array_at(slab->array, index);

		if (record->key)
			return record;
	}
	return NULL;
}
