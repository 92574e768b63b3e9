/* Miss-ratio curves of a trace: from stack distances for LRU, and from replays for the others. */
#include <larder/sim/sim.h>

#include <errno.h>
#include <math.h>
#include <string.h>

#include <larder/base/util.h>
#include <larder/model/shards.h>

#define BATCH 256

static int out_of_memory(const char *path, struct problem *problem)
{
	return problem_set(problem, -ENOMEM,
			   "%s: there is not enough memory for its curve; LRU's takes only 1 MB "
			   "without --exact",
			   path);
}

static int feed(struct shards *shards, const char *path, struct problem *problem)
{
	struct engine_access batch[BATCH];
	struct trace_reader *reader;
	int count, error = trace_open(path, &reader, problem);

	if (error)
		return error;
	do {
		count = trace_read(reader, batch, BATCH, problem);
		for (int i = 0; i < count && !error; i++)
			error = shards_access(shards, batch[i].time, batch[i].id, batch[i].size);
	} while (count > 0 && !error);
	trace_close(reader);
	return error ? out_of_memory(path, problem) : count;
}

static int curve_by_stack(const char *path, bool exact, struct curve *curve,
			  struct problem *problem)
{
	struct shards *shards = shards_create(exact ? SHARDS_EXACT : SHARDS_SAMPLED);
	int error = shards ? feed(shards, path, problem) : out_of_memory(path, problem);

	if (!error)
		shards_curve(shards, curve);
	shards_destroy(shards);
	return error;
}

/* First requests are known exactly. The sample's other misses are scaled up by its true share. */
static double scaled_ratio(double misses, double sample_firsts, double firsts, double all)
{
	double repeats = sample_firsts > 0 ? (misses - sample_firsts) * firsts / sample_firsts : 0;

	return all > 0 ? MIN((firsts + repeats) / all, 1) : 0;
}

static int simulate_point(const struct trace *whole, const struct trace *sample,
			  const struct config *config, struct sim_progress *progress,
			  struct curve_point *point, struct problem *problem)
{
	double share = (double)sample->unique_bytes / MAX((double)whole->unique_bytes, 1);
	struct sim_run run = { .capacity = (uint64_t)llround((double)point->size * share) };
	int error = sim_replay(sample, config, &run, progress, problem);

	point->miss_ratio = scaled_ratio((double)run.result.misses, sample->keys, whole->keys,
					 (double)whole->count);
	point->byte_miss_ratio =
		scaled_ratio((double)run.result.missed_bytes, (double)sample->unique_bytes,
			     (double)whole->unique_bytes, (double)whole->bytes);
	return error;
}

static int simulate_points(const struct trace *whole, const struct config *config, bool exact,
			   struct curve *curve, struct problem *problem)
{
	struct sim_progress progress = { 0 };
	struct trace sample = { 0 };
	double rate = 1;
	int error = 0;

	for (size_t i = 0; i < curve->count; i++)
		progress.total +=
			share_of(whole->count,
				 exact ? 1 : trace_sampling_rate(whole, curve->points[i].size));
	progress_init(&progress.bar, "Simulating");
	for (size_t i = 0; i < curve->count && !error; i++) {
		struct curve_point *point = &curve->points[i];

		if (!exact && trace_sampling_rate(whole, point->size) < rate) {
			rate = trace_sampling_rate(whole, point->size);
			trace_finish(&sample);
			if (trace_sample(&sample, whole, rate) < 0)
				error = out_of_memory("the trace", problem);
		}
		if (!error)
			error = simulate_point(whole, rate < 1 ? &sample : whole, config, &progress,
					       point, problem);
	}
	progress_finish(&progress.bar);
	trace_finish(&sample);
	return error;
}

int sim_curve(const char *path, const struct config_policy *policy, bool exact, struct curve *curve,
	      struct problem *problem)
{
	struct config config;
	struct trace trace;
	int error;

	if (strcmp(policy->name, "lru") == 0)
		return curve_by_stack(path, exact, curve, problem);
	error = trace_load(&trace, path, NULL, problem);
	if (error)
		return error;
	config_init(&config);
	config.policy = *policy;
	config.prefetch.mode = CONFIG_PREFETCH_OFF;
	config.cache.high_watermark = 1;
	config.cache.low_watermark = 1;
	/* Smaller caches cannot be scaled down by much, and would take most of the time. */
	curve_init(curve, trace.count, trace.unique_bytes / 500, trace.unique_bytes);
	error = simulate_points(&trace, &config, exact, curve, problem);
	trace_finish(&trace);
	return error;
}
