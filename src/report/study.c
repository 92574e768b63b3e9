/* Works out what the page shows. */
#include "private.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

#include <larder/base/clock.h>
#include <larder/model/shards.h>

static int simulate_hits(struct report *report, struct problem *problem)
{
	struct sim_run run = {
		.policy = report->config->policy,
		.capacity = report->config->cache.size,
		.link = report->link,
		.hits = calloc(report->trace->count, sizeof(bool)),
	};
	struct config config = *report->config;

	report->simulated_hits = run.hits;
	if (!run.hits)
		return problem_set(problem, -ENOMEM, "there is not enough memory for the report");
	config.prefetch.mode = CONFIG_PREFETCH_OFF; /* as for the advice */
	return sim_replay_all(report->trace, &config, &run, 1, problem);
}

static void add_point(struct curve *curve, const struct forecast *forecast)
{
	size_t at = curve->count++;

	for (; at && curve->points[at - 1].size > forecast->size; at--)
		curve->points[at] = curve->points[at - 1];
	curve->points[at] = (struct curve_point){ forecast->size, 1 - forecast->hit_ratio,
						  1 - forecast->byte_hit_ratio };
}

/* The advice's own replays, so that the picture and the words agree. */
static void take_advised_curve(const struct advice *advice, struct curve *curve)
{
	for (size_t i = 0; i < ADVICE_RUNGS; i++)
		add_point(curve, &advice->ladder[i]);
	for (size_t i = 0; i < ADVICE_SIZES; i++)
		add_point(curve, &advice->sizes[i]);
	add_point(curve, &advice->enough);
}

static int find_lru_curve(const struct trace *trace, struct curve *curve)
{
	struct shards *shards = shards_create(SHARDS_SAMPLED);

	if (!shards)
		return -ENOMEM;
	for (const struct trace_request *at = trace->requests; at < trace->requests + trace->count;
	     at++)
		shards_access(shards, at->time, at->key, at->size);
	shards_curve(shards, curve);
	shards_destroy(shards);
	return 0;
}

static int find_fans(struct report *report)
{
	const struct trace_request *end = report->trace->requests + report->trace->count;

	report->timeline = timeline_create();
	if (!report->timeline)
		return -ENOMEM;
	for (const struct trace_request *at = end - MIN(report->trace->count, TIMELINE_LENGTH);
	     at < end; at++)
		timeline_add(report->timeline, at->time, at->key, at->size);
	if (!timeline_end(report->timeline))
		return -ENOMEM;
	fans_find(report->timeline, 0, &report->fans);
	return 0;
}

struct tally {
	uint64_t size;
	uint32_t opens, misses;
	double wait;
};

/* `keys` has room for one more than the report lists. */
static void rank(const struct tally *tallies, uint32_t key, uint32_t *keys, size_t *count)
{
	size_t at = *count;

	assert(at <= REPORT_MAX_FILES);
	for (; at && tallies[keys[at - 1]].wait < tallies[key].wait; at--)
		keys[at] = keys[at - 1];
	keys[at] = key;
	*count = MIN(*count + 1, REPORT_MAX_FILES);
}

static double cost_of_miss(const struct report *report, uint64_t size)
{
	return (double)report->link.latency / SECOND + (double)size / report->link.bytes_per_second;
}

static void find_saving(struct report *report)
{
	struct report_saving *saving = &report->saving;

	for (size_t i = 0; i < report->trace->count; i++) {
		uint64_t size = report->trace->requests[i].size;

		if (was_hit(report, i)) {
			saving->hits++;
			saving->hit_bytes += (double)size;
			saving->time += cost_of_miss(report, size);
		} else {
			saving->missed_bytes += (double)size;
		}
	}
}

static void tally_waits(const struct report *report, struct tally *tallies)
{
	for (size_t i = 0; i < report->trace->count; i++) {
		const struct trace_request *request = &report->trace->requests[i];
		struct tally *tally = &tallies[request->key];

		tally->size = request->size;
		tally->opens++;
		if (was_hit(report, i))
			continue;
		tally->misses++;
		tally->wait += cost_of_miss(report, request->size);
	}
}

static int find_costliest(struct report *report)
{
	struct tally *tallies = calloc((size_t)report->trace->keys + 1, sizeof(*tallies));
	uint32_t keys[REPORT_MAX_FILES + 1];
	size_t count = 0;

	if (!tallies)
		return -ENOMEM;
	tally_waits(report, tallies);
	for (uint32_t key = 1; key <= report->trace->keys; key++) {
		report->wait += tallies[key].wait;
		if (tallies[key].wait > 0)
			rank(tallies, key, keys, &count);
	}
	for (size_t i = 0; i < count; i++) {
		const struct tally *tally = &tallies[keys[i]];

		report->files[i] = (struct report_file){ keys[i],	tally->size, tally->opens,
							 tally->misses, tally->wait, "" };
	}
	report->file_count = count;
	free(tallies);
	return 0;
}

int report_study(struct report *report, struct problem *problem)
{
	struct advice_question question = {
		.capacity = report->config->cache.size,
		.link = report->link,
	};
	int error = advice_make(&report->advice, report->trace, report->config, &question, problem);

	if (error || !report->trace->count)
		return error;
	if (!report->recorded_hits)
		error = simulate_hits(report, problem);
	if (error)
		return error;
	find_saving(report);
	if (report->advice.enough_history)
		take_advised_curve(&report->advice, &report->curve);
	else
		error = find_lru_curve(report->trace, &report->curve);
	if (error || find_fans(report) < 0 || find_costliest(report) < 0)
		return problem_set(problem, -ENOMEM, "there is not enough memory for the report");
	return 0;
}

void report_finish(struct report *report)
{
	free(report->simulated_hits);
	timeline_destroy(report->timeline);
}
