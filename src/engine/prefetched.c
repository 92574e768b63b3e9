#include "prefetched.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

#include <larder/policy/cache.h>

#define MAX_PREFETCHED 262144

/* How long a file stays expected: in misses and used prefetches, for each active reader. */
#define CHAIN_PATIENCE	16
#define STREAM_PATIENCE 128

/* With these amounts, credit stays positive while a third of a predictor's files are used. */
#define CREDIT_FOR_USE	 2
#define CREDIT_FOR_WASTE 1
#define CREDIT_AT_FIRST	 8
#define CREDIT_LEAST	 (-16)
#define CREDIT_MOST	 48
#define NEIGHBOUR_WASTE	 0.25	    /* neighbours are small, and pay while a ninth are used */
#define CREDIT_RECOVERY	 (1.0 / 32) /* for each miss, up to CREDIT_AT_FIRST */

int prefetched_init(struct prefetched_set *set, const struct engine_host *host)
{
	*set = (struct prefetched_set){ .host = host };
	list_init(&set->overdue);
	for (size_t i = 0; i < ENGINE_PREDICTORS; i++) {
		list_init(&set->predictors[i].expected);
		set->predictors[i].credit = CREDIT_AT_FIRST;
	}
	return table_init(&set->table);
}

static void free_file(struct table_link *link, void *context)
{
	free(container_of(link, struct prefetched_file, link));
}

void prefetched_finish(struct prefetched_set *set)
{
	if (set->table.count)
		table_visit(&set->table, free_file, NULL);
	table_finish(&set->table);
}

struct prefetched_file *prefetched_find(const struct prefetched_set *set, uint64_t id)
{
	struct table_link *link = set->table.count ? table_find(&set->table, id) : NULL;

	return link ? container_of(link, struct prefetched_file, link) : NULL;
}

static void credit(struct prefetched_set *set, const struct prefetched_file *file, double amount)
{
	struct predictor *predictor = &set->predictors[file->predictor];

	if (file->predictor == ENGINE_BY_NEIGHBOURS && amount < 0)
		amount *= NEIGHBOUR_WASTE;
	if (file->counted)
		predictor->credit = MIN(MAX(predictor->credit + amount, CREDIT_LEAST), CREDIT_MOST);
}

bool prefetched_has_credit(const struct prefetched_set *set, enum engine_predictor predictor)
{
	return set->predictors[predictor].credit > 0;
}

/* Takes a file off its list, and marks the file overdue. */
static void unlist(struct prefetched_set *set, struct prefetched_file *file)
{
	assert(file->overdue || set->predictors[file->predictor].count > 0);
	set->predictors[file->predictor].count -= !file->overdue;
	file->overdue = true;
	list_remove(&file->order);
}

static void discard(struct prefetched_set *set, struct prefetched_file *file)
{
	unlist(set, file);
	table_remove(&set->table, &file->link);
	set->bytes -= file->size;
	free(file);
}

void prefetched_use(struct prefetched_set *set, struct prefetched_file *file)
{
	set->counts.used += file->counted;
	credit(set, file, CREDIT_FOR_USE + (file->overdue ? CREDIT_FOR_WASTE : 0));
	discard(set, file);
}

void prefetched_waste(struct prefetched_set *set, struct prefetched_file *file)
{
	set->counts.wasted_bytes += file->counted ? file->size : 0;
	if (!file->overdue && file->arrived)
		credit(set, file, -CREDIT_FOR_WASTE);
	discard(set, file);
}

static bool try_evict(struct prefetched_set *set, struct prefetched_file *file)
{
	if (file->arrived && set->host->evict(set->host->context, file->link.key) < 0)
		return false;
	prefetched_waste(set, file);
	return true;
}

/*
 * Evicts from `list` until `bytes` are freed and the set has room for another file. Busy files go
 * to the back of the list.
 */
static uint64_t evict_from(struct prefetched_set *set, struct list *list, uint64_t bytes)
{
	uint64_t before = set->bytes;
	struct list busy;

	list_init(&busy);
	while (!list_empty(list) &&
	       (before - set->bytes < bytes || set->table.count >= MAX_PREFETCHED)) {
		struct prefetched_file *file = list_first(list, struct prefetched_file, order);

		list_remove(&file->order);
		if (!try_evict(set, file))
			list_append(&busy, &file->order);
	}
	while (!list_empty(&busy)) {
		struct list *link = busy.next;

		list_remove(link);
		list_append(list, link);
	}
	return before - set->bytes;
}

uint64_t prefetched_evict_overdue(struct prefetched_set *set, uint64_t bytes)
{
	return evict_from(set, &set->overdue, bytes);
}

/* Starts with neighbours and the files of shuffled scans, which are furthest from their use. */
uint64_t prefetched_evict_expected(struct prefetched_set *set, uint64_t bytes)
{
	uint64_t freed = 0;

	for (size_t i = ENGINE_PREDICTORS; i-- && freed < bytes;)
		freed += evict_from(set, &set->predictors[i].expected, bytes - freed);
	return freed;
}

/* Adds a file as overdue. Returns NULL if the set is full or memory is short. */
static struct prefetched_file *create(struct prefetched_set *set, uint64_t id)
{
	struct prefetched_file *file;

	assert(!prefetched_find(set, id));
	prefetched_evict_overdue(set, 0);
	file = set->table.count < MAX_PREFETCHED ? malloc(sizeof(*file)) : NULL;
	if (!file)
		return NULL;
	*file = (struct prefetched_file){ .overdue = true };
	list_append(&set->overdue, &file->order);
	table_insert(&set->table, &file->link, id);
	return file;
}

void prefetched_renew(struct prefetched_set *set, struct prefetched_file *file)
{
	struct predictor *predictor = &set->predictors[file->predictor];

	if (file->overdue)
		credit(set, file, CREDIT_FOR_WASTE);
	unlist(set, file);
	file->overdue = false;
	file->since = predictor->clock;
	list_append(&predictor->expected, &file->order);
	predictor->count++;
}

int prefetched_add(struct prefetched_set *set, uint64_t id, enum engine_predictor predictor)
{
	struct prefetched_file *file = create(set, id);

	if (!file)
		return -ENOMEM;
	assert(predictor < ENGINE_PREDICTORS);
	file->predictor = predictor;
	prefetched_renew(set, file);
	file->counted = true;
	set->counts.issued++;
	return 0;
}

void prefetched_arrive(struct prefetched_set *set, struct prefetched_file *file, uint64_t size)
{
	size = MIN(size, CACHE_MAX_FILE_SIZE);
	set->bytes += size - file->size;
	file->size = size;
	file->arrived = true;
}

static void expire(struct prefetched_set *set, struct predictor *predictor, uint64_t patience)
{
	while (!list_empty(&predictor->expected)) {
		struct prefetched_file *file =
			list_first(&predictor->expected, struct prefetched_file, order);

		assert(!file->overdue);
		if (predictor->clock - file->since <= patience)
			break;
		credit(set, file, -CREDIT_FOR_WASTE);
		unlist(set, file);
		list_append(&set->overdue, &file->order);
	}
}

/*
 * A neighbour or a file of a shuffled scan may be the last to be read, and a start-up set is
 * fetched far ahead. So only misses age those files.
 */
void prefetched_age(struct prefetched_set *set, bool missed, unsigned readers)
{
	const uint64_t patience[ENGINE_PREDICTORS] = {
		[ENGINE_BY_CHAIN] = (uint64_t)CHAIN_PATIENCE * readers,
		[ENGINE_BY_PEERS] = (uint64_t)CHAIN_PATIENCE * readers,
		[ENGINE_BY_STARTUP_SET] =
			STREAM_PATIENCE + set->predictors[ENGINE_BY_STARTUP_SET].count,
		[ENGINE_BY_STREAM] = (uint64_t)STREAM_PATIENCE * readers,
		[ENGINE_BY_SHUFFLED_SCAN] =
			STREAM_PATIENCE + set->predictors[ENGINE_BY_SHUFFLED_SCAN].count,
		[ENGINE_BY_NEIGHBOURS] =
			STREAM_PATIENCE + set->predictors[ENGINE_BY_NEIGHBOURS].count,
	};

	for (size_t i = 0; i < ENGINE_PREDICTORS; i++) {
		struct predictor *predictor = &set->predictors[i];

		predictor->clock +=
			missed || (i != ENGINE_BY_SHUFFLED_SCAN && i != ENGINE_BY_STARTUP_SET &&
				   i != ENGINE_BY_NEIGHBOURS);
		if (missed && predictor->credit < CREDIT_AT_FIRST)
			predictor->credit += CREDIT_RECOVERY;
		expire(set, predictor, patience[i]);
	}
}

static void save_list(const struct list *list, struct stream *stream)
{
	const struct prefetched_file *file;

	list_for_each(file, list, order) {
		stream_put(stream, file->link.key);
		stream_put(stream, file->size);
	}
}

void prefetched_save(const struct prefetched_set *set, struct stream *stream)
{
	stream_put(stream, set->table.count);
	save_list(&set->overdue, stream);
	for (size_t i = 0; i < ENGINE_PREDICTORS; i++)
		save_list(&set->predictors[i].expected, stream);
}

int prefetched_load(struct prefetched_set *set, struct stream *stream,
		    bool (*is_wanted)(void *context, uint64_t id), void *context)
{
	for (uint64_t count = stream_get(stream, MAX_PREFETCHED); count; count--) {
		uint64_t id = stream_get(stream, UINT64_MAX);
		uint64_t size = stream_get(stream, CACHE_MAX_FILE_SIZE);
		struct prefetched_file *file;

		if (stream->error || prefetched_find(set, id) || !is_wanted(context, id))
			continue;
		file = create(set, id);
		if (!file)
			return stream_fail(stream, -ENOMEM);
		prefetched_arrive(set, file, size);
	}
	return stream->error;
}
