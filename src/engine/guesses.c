#include "guesses.h"

#include <errno.h>
#include <stdlib.h>

#include <larder/policy/cache.h>

#define MAX_GUESSES 262144

/* How long a guess is expected: in misses and used guesses, for each active reader. */
#define CHAIN_PATIENCE 16
#define ORDER_PATIENCE 128

/* A predictor pays while its credit is positive: in the long run, while a third is used. */
#define CREDIT_FOR_USE	 2
#define CREDIT_FOR_WASTE 1
#define CREDIT_AT_FIRST	 8
#define CREDIT_LEAST	 (-16)
#define CREDIT_MOST	 48
#define CREDIT_RECOVERY	 (1.0 / 32) /* for each miss, up to where it was at first */

int guesses_init(struct guesses *guesses, const struct engine_host *host)
{
	*guesses = (struct guesses){ .host = host };
	list_init(&guesses->overdue);
	for (size_t i = 0; i < ENGINE_PREDICTORS; i++) {
		list_init(&guesses->predictors[i].expected);
		guesses->predictors[i].credit = CREDIT_AT_FIRST;
	}
	return table_init(&guesses->table);
}

static void free_guess(struct table_link *link, void *context)
{
	free(container_of(link, struct guess, link));
}

void guesses_finish(struct guesses *guesses)
{
	if (guesses->table.count)
		table_visit(&guesses->table, free_guess, NULL);
	table_finish(&guesses->table);
}

struct guess *guesses_find(const struct guesses *guesses, uint64_t id)
{
	struct table_link *link = guesses->table.count ? table_find(&guesses->table, id) : NULL;

	return link ? container_of(link, struct guess, link) : NULL;
}

static void credit(struct guesses *guesses, const struct guess *guess, double amount)
{
	struct predictor *predictor = &guesses->predictors[guess->predictor];

	if (guess->counted)
		predictor->credit = MIN(MAX(predictor->credit + amount, CREDIT_LEAST), CREDIT_MOST);
}

bool guesses_pay(const struct guesses *guesses, enum engine_predictor predictor)
{
	return guesses->predictors[predictor].credit > 0;
}

/* Leaves it overdue, and on no list. */
static void unlist(struct guesses *guesses, struct guess *guess)
{
	guesses->predictors[guess->predictor].count -= !guess->overdue;
	guess->overdue = true;
	list_remove(&guess->order);
}

static void discard(struct guesses *guesses, struct guess *guess)
{
	unlist(guesses, guess);
	table_remove(&guesses->table, &guess->link);
	guesses->bytes -= guess->size;
	free(guess);
}

void guesses_use(struct guesses *guesses, struct guess *guess)
{
	guesses->counts.used += guess->counted;
	credit(guesses, guess, CREDIT_FOR_USE + (guess->overdue ? CREDIT_FOR_WASTE : 0));
	discard(guesses, guess);
}

void guesses_waste(struct guesses *guesses, struct guess *guess)
{
	guesses->counts.wasted_bytes += guess->counted ? guess->size : 0;
	if (!guess->overdue && guess->landed)
		credit(guesses, guess, -CREDIT_FOR_WASTE);
	discard(guesses, guess);
}

static bool try_evict(struct guesses *guesses, struct guess *guess)
{
	if (guess->landed && guesses->host->evict(guesses->host->context, guess->link.key) < 0)
		return false;
	guesses_waste(guesses, guess);
	return true;
}

/* Until `bytes` are freed and there is room for another guess. Busy ones go to the back. */
static uint64_t evict_from(struct guesses *guesses, struct list *list, uint64_t bytes)
{
	uint64_t before = guesses->bytes;
	struct list busy;

	list_init(&busy);
	while (!list_empty(list) &&
	       (before - guesses->bytes < bytes || guesses->table.count >= MAX_GUESSES)) {
		struct guess *guess = list_first(list, struct guess, order);

		list_remove(&guess->order);
		if (!try_evict(guesses, guess))
			list_append(&busy, &guess->order);
	}
	while (!list_empty(&busy)) {
		struct list *link = busy.next;

		list_remove(link);
		list_append(list, link);
	}
	return before - guesses->bytes;
}

uint64_t guesses_evict_overdue(struct guesses *guesses, uint64_t bytes)
{
	return evict_from(guesses, &guesses->overdue, bytes);
}

/* A sweep's are furthest from their use. */
uint64_t guesses_evict_expected(struct guesses *guesses, uint64_t bytes)
{
	uint64_t freed = 0;

	for (size_t i = ENGINE_PREDICTORS; i-- && freed < bytes;)
		freed += evict_from(guesses, &guesses->predictors[i].expected, bytes - freed);
	return freed;
}

/* It starts as overdue. */
static struct guess *create(struct guesses *guesses, uint64_t id)
{
	struct guess *guess;

	guesses_evict_overdue(guesses, 0);
	guess = guesses->table.count < MAX_GUESSES ? malloc(sizeof(*guess)) : NULL;
	if (!guess)
		return NULL;
	*guess = (struct guess){ .overdue = true };
	list_append(&guesses->overdue, &guess->order);
	table_insert(&guesses->table, &guess->link, id);
	return guess;
}

void guesses_renew(struct guesses *guesses, struct guess *guess)
{
	struct predictor *predictor = &guesses->predictors[guess->predictor];

	if (guess->overdue)
		credit(guesses, guess, CREDIT_FOR_WASTE);
	unlist(guesses, guess);
	guess->overdue = false;
	guess->since = predictor->clock;
	list_append(&predictor->expected, &guess->order);
	predictor->count++;
}

int guesses_add(struct guesses *guesses, uint64_t id, enum engine_predictor predictor)
{
	struct guess *guess = create(guesses, id);

	if (!guess)
		return -ENOMEM;
	guess->predictor = predictor;
	guesses_renew(guesses, guess);
	guess->counted = true;
	guesses->counts.issued++;
	return 0;
}

void guesses_land(struct guesses *guesses, struct guess *guess, uint64_t size)
{
	size = MIN(size, CACHE_MAX_FILE_SIZE);
	guesses->bytes += size - guess->size;
	guess->size = size;
	guess->landed = true;
}

static void expire(struct guesses *guesses, struct predictor *predictor, uint64_t patience)
{
	while (!list_empty(&predictor->expected)) {
		struct guess *guess = list_first(&predictor->expected, struct guess, order);

		if (predictor->clock - guess->since <= patience)
			break;
		credit(guesses, guess, -CREDIT_FOR_WASTE);
		unlist(guesses, guess);
		list_append(&guesses->overdue, &guess->order);
	}
}

/* Any file of a sweep may be the last to be read, so only misses count against it. */
void guesses_age(struct guesses *guesses, bool missed, unsigned readers)
{
	const uint64_t patience[ENGINE_PREDICTORS] = {
		[ENGINE_BY_CHAIN] = (uint64_t)CHAIN_PATIENCE * readers,
		[ENGINE_BY_PEERS] = (uint64_t)CHAIN_PATIENCE * readers,
		[ENGINE_BY_STREAM] = (uint64_t)ORDER_PATIENCE * readers,
		[ENGINE_BY_SHUFFLED_SCAN] =
			ORDER_PATIENCE + guesses->predictors[ENGINE_BY_SHUFFLED_SCAN].count,
	};

	for (size_t i = 0; i < ENGINE_PREDICTORS; i++) {
		struct predictor *predictor = &guesses->predictors[i];

		predictor->clock += missed || i != ENGINE_BY_SHUFFLED_SCAN;
		if (missed && predictor->credit < CREDIT_AT_FIRST)
			predictor->credit += CREDIT_RECOVERY;
		expire(guesses, predictor, patience[i]);
	}
}

static void save_list(const struct list *list, struct stream *stream)
{
	const struct guess *guess;

	list_for_each(guess, list, order) {
		stream_put(stream, guess->link.key);
		stream_put(stream, guess->size);
	}
}

void guesses_save(const struct guesses *guesses, struct stream *stream)
{
	stream_put(stream, guesses->table.count);
	save_list(&guesses->overdue, stream);
	for (size_t i = 0; i < ENGINE_PREDICTORS; i++)
		save_list(&guesses->predictors[i].expected, stream);
}

int guesses_load(struct guesses *guesses, struct stream *stream,
		 bool (*is_wanted)(void *context, uint64_t id), void *context)
{
	for (uint64_t count = stream_get(stream, MAX_GUESSES); count; count--) {
		uint64_t id = stream_get(stream, UINT64_MAX);
		uint64_t size = stream_get(stream, CACHE_MAX_FILE_SIZE);
		struct guess *guess;

		if (stream->error || guesses_find(guesses, id) || !is_wanted(context, id))
			continue;
		guess = create(guesses, id);
		if (!guess)
			return stream_fail(stream, -ENOMEM);
		guesses_land(guesses, guess, size);
	}
	return stream->error;
}
