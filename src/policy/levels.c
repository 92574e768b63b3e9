#include "levels.h"

#include <larder/base/clock.h>

#include "entries.h"
#include "history.h"

#define FIRST_EPOCH (10 * SECOND)
/* A stamp is the number of a 10 s epoch, followed by this many bits of a serial number. */
#define SERIAL_BITS 28

/* Each level's epochs begin where the lower bits of the first epoch's number are all 0. */
static struct level *level_of(struct levels *levels, uint64_t epoch)
{
	uint64_t difference = epoch ^ levels->epoch;
	int depth = difference ? 64 - __builtin_clzll(difference) : 0;

	return &levels->list[MIN(depth, LEVELS - 1)];
}

static bool advance_to(struct levels *levels, uint64_t epoch)
{
	if (epoch <= levels->epoch)
		return false;

	struct level *lower = level_of(levels, epoch);

	for (struct level *upper = lower; upper-- > levels->list;) {
		if (!lower->files)
			lower->first = upper->first;
		lower->files += upper->files;
		upper->files = 0;
	}
	levels->epoch = epoch;
	return true;
}

bool levels_advance(struct levels *levels, int64_t time)
{
	return advance_to(levels, MAX(time, 0) / FIRST_EPOCH);
}

static int count_row(void *context, const struct ledger_row *row)
{
	struct levels *levels = context;
	struct level *top = levels->list;

	advance_to(levels, row->stamp >> SERIAL_BITS);
	if (top->files++ == 0)
		top->first = row->stamp;
	levels->files++;
	levels->bytes += row->size;
	levels->next_stamp = row->stamp + 1;
	return 0;
}

static void drop_entry(struct cache *cache, struct entry *entry)
{
	entry_take_out(cache, entry);
	entry_destroy(cache, entry);
}

void levels_open(struct cache *cache)
{
	struct levels *levels = &cache->levels;
	struct ledger_row row;

	if (levels->ledger->scan(levels->ledger->context, levels->partition, 0, count_row,
				 levels)) {
		cache_set_ledger(cache, levels->ledger, levels->partition);
		return;
	}
	levels->open = true;
	for (uint32_t i = 1; levels->files && i < cache->unused; i++) {
		struct entry *entry = &cache->entries[i];

		if (entry->location != LOCATION_FREE && levels_find(cache, entry->id, &row))
			drop_entry(cache, entry);
	}
}

int levels_take(struct cache *cache, struct entry *entry)
{
	struct levels *levels = &cache->levels;
	const struct ledger_row row = {
		.id = entry->id,
		.size = entry->size,
		.stamp = MAX(levels->next_stamp, levels->epoch << SERIAL_BITS),
		.seen = entry->seen,
		.requests = entry->count,
		.partition = levels->partition,
	};
	int error = levels->ledger->add(levels->ledger->context, &row);

	if (error)
		return error;
	count_row(levels, &row);
	drop_entry(cache, entry);
	return 0;
}

bool levels_find(const struct cache *cache, uint64_t id, struct ledger_row *row)
{
	const struct levels *levels = &cache->levels;

	return levels->files && levels->ledger->find(levels->ledger->context, id, row) == 0 &&
	       row->partition == levels->partition;
}

/* A ledger that fails may give a row twice. */
void levels_remove(struct cache *cache, const struct ledger_row *row)
{
	struct levels *levels = &cache->levels;
	struct level *level = level_of(levels, row->stamp >> SERIAL_BITS);

	levels->ledger->remove(levels->ledger->context, row);
	if (!level->files)
		return;
	level->files--;
	levels->files--;
	levels->bytes -= levels->files ? MIN(row->size, levels->bytes) : levels->bytes;
}

struct entry *levels_recall(struct cache *cache, const struct ledger_row *row)
{
	struct entry *entry = entry_create(cache, row->id);

	if (!entry)
		return NULL;
	entry->size = MIN(row->size, CACHE_MAX_FILE_SIZE);
	entry->seen = MIN(row->seen, cache->requests);
	entry->count = row->requests;
	history_estimate_heat(cache, entry);
	cache->bytes += entry->size;
	cache->files++;
	levels_remove(cache, row);
	return entry;
}

static int scan(const struct levels *levels, ledger_visitor *visit, void *context)
{
	const struct level *lowest = &levels->list[LEVELS - 1];

	while (lowest > levels->list && !lowest->files)
		lowest--;
	return levels->ledger->scan(levels->ledger->context, levels->partition, lowest->first,
				    visit, context);
}

void levels_scan(const struct cache *cache, ledger_visitor *visit, void *context)
{
	if (cache->levels.files)
		scan(&cache->levels, visit, context);
}

struct consumer {
	struct levels *levels;
	ledger_visitor *visit;
	void *context;
};

/* The next scan starts here, and so does not wade through what the ledger has deleted. */
static int consume(void *context, const struct ledger_row *row)
{
	const struct consumer *consumer = context;

	level_of(consumer->levels, row->stamp >> SERIAL_BITS)->first = row->stamp;
	return consumer->visit(consumer->context, row);
}

void levels_consume(struct cache *cache, ledger_visitor *visit, void *context)
{
	struct levels *levels = &cache->levels;

	if (!levels->files || scan(levels, consume, &(struct consumer){ levels, visit, context }))
		return;
	/* Whatever is still counted has been lost. */
	levels->files = levels->bytes = 0;
	for (size_t i = 0; i < LEVELS; i++)
		levels->list[i].files = 0;
}
