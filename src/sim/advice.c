#include <larder/sim/advice.h>

#include <errno.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/clock.h>
#include <larder/base/util.h>

/* Some sixty replays are needed, so a long history is cut to its end, and its files are sampled. */
#define SHORT_HISTORY	  500000
#define REQUESTS_PER_FILE 8 /* the cut leaves at least this many requests for each file */

#define BISECTIONS  6
#define LEAST_GAIN  0.01 /* of the hit ratio: less is not worth more space, or another policy */
#define CLEAR_LEAD  0.05 /* of the cost of misses; the best of many policies has had some luck */
#define MAX_SIZE    (GIB << 30)
#define MAX_AT_ONCE MAX(ADVICE_RUNGS, ADVICE_MAX_POLICIES)

/* The part of a replay's prefetches that come in time, until a mount has tried this many. */
#define USUAL_TIMELINESS 0.85
#define USUAL_WEIGHT	 50

#define MAX_RERUNS (ADVICE_SIZES + 3)

struct study {
	struct advice *advice;
	struct config config; /* scaled down with the sample */
	struct trace sample;
	double rate;
	double requests, late_requests, late_bytes; /* that a perfect sample would have */
	struct problem *problem;
};

static int take_sample(struct study *study, const struct trace *history)
{
	size_t kept =
		MIN(history->count, MAX(SHORT_HISTORY, (size_t)REQUESTS_PER_FILE * history->keys));
	struct trace recent = { .requests = history->requests + history->count - kept,
				.count = kept };
	uint64_t smallest = MIN(study->advice->question.capacity, history->unique_bytes / 4) / 2;

	study->rate = kept > SHORT_HISTORY ? trace_sampling_rate(history, smallest) : 1;
	study->requests = study->rate * (double)kept;
	for (size_t i = kept / 2; i < kept; i++) {
		study->late_requests += study->rate;
		study->late_bytes += study->rate * (double)recent.requests[i].size;
	}
	for (size_t i = 0; i < study->config.partitions.count; i++) {
		struct config_partition *partition = &study->config.partitions.list[i];

		partition->min_size.bytes = share_of(partition->min_size.bytes, study->rate);
		partition->max_size.bytes = share_of(partition->max_size.bytes, study->rate);
	}
	return trace_sample(&study->sample, &recent, study->rate);
}

/* Up to the next size that units_size() prints exactly, so that what is read can be set. */
static uint64_t printable(double size)
{
	double unit = 1;

	size = MIN(MAX(size, 1), (double)MAX_SIZE);
	while (size >= 1024 * unit)
		unit *= 1024;
	return (uint64_t)(unit > 1 ? ceil(size / unit * 10) / 10 * unit : ceil(size));
}

static struct sim_run plan_run(const struct study *study, uint64_t size)
{
	return (struct sim_run){
		.policy = study->config.policy,
		.capacity = share_of(size, study->rate),
		.link = study->advice->question.link,
		.leader = study->advice->question.leader,
		.uncounted = study->sample.count / 2,
	};
}

static double hits_of(double misses, double all)
{
	return all > 0 ? MAX(1 - misses / all, 0) : 1;
}

static struct forecast forecast_of(const struct study *study, const struct sim_result *result,
				   uint64_t size)
{
	struct sim_link link = study->advice->question.link;
	double seconds = (double)result->misses * (double)link.latency / SECOND +
			 (double)result->missed_bytes / link.bytes_per_second +
			 study->late_bytes / ENGINE_CACHE_SPEED;

	return (struct forecast){
		.size = size,
		.hit_ratio = hits_of((double)result->misses, study->late_requests),
		.byte_hit_ratio = hits_of((double)result->missed_bytes, study->late_bytes),
		.latency = seconds / study->late_requests,
	};
}

static int replay(const struct study *study, struct sim_run *runs, size_t count)
{
	return sim_replay_all(&study->sample, &study->config, runs, count, study->problem);
}

/* Fills forecasts whose sizes are set, but for their reruns. */
static int fill_forecasts(const struct study *study, struct forecast *forecasts, size_t count)
{
	struct sim_run runs[MAX_AT_ONCE];
	int error;

	for (size_t i = 0; i < count; i++)
		runs[i] = plan_run(study, forecasts[i].size);
	error = replay(study, runs, count);
	for (size_t i = 0; i < count && !error; i++)
		forecasts[i] = forecast_of(study, &runs[i].result, forecasts[i].size);
	return error;
}

static int foresee_sizes(struct study *study)
{
	struct advice *advice = study->advice;
	/* Files may have grown since their first request, and clean-ups start early. */
	double top = 2 * (double)study->sample.unique_bytes / study->rate /
		     MAX(study->config.cache.high_watermark, 0.01);

	for (int i = 0; i < ADVICE_SIZES; i++)
		advice->sizes[i].size = (uint64_t)MIN(
			ldexp((double)advice->question.capacity, i - ADVICE_NOW), (double)MAX_SIZE);
	for (int i = 0; i < ADVICE_RUNGS; i++)
		advice->ladder[i].size = printable(ldexp(top, i + 1 - ADVICE_RUNGS));
	return fill_forecasts(study, advice->sizes, ADVICE_SIZES)
		       ?: fill_forecasts(study, advice->ladder, ADVICE_RUNGS);
}

struct wish {
	double hit_ratio, latency;
};

static bool fulfils(const struct forecast *forecast, struct wish wish)
{
	return forecast->hit_ratio >= wish.hit_ratio && forecast->latency <= wish.latency;
}

static int search(const struct study *study, struct wish wish, struct advice_goal *goal)
{
	const struct forecast *ladder = study->advice->ladder;
	size_t rung = 0;
	uint64_t too_small;

	while (rung + 1 < ADVICE_RUNGS && !fulfils(&ladder[rung], wish))
		rung++;
	goal->forecast = ladder[rung];
	goal->reached = fulfils(&goal->forecast, wish);
	too_small = rung ? ladder[rung - 1].size : 0;
	for (int i = 0; i < BISECTIONS && goal->reached; i++) {
		struct forecast middle = {
			.size = printable(((double)too_small + (double)goal->forecast.size) / 2),
		};
		int error;

		if (middle.size >= goal->forecast.size)
			break;
		error = fill_forecasts(study, &middle, 1);
		if (error)
			return error;
		if (fulfils(&middle, wish))
			goal->forecast = middle;
		else
			too_small = middle.size;
	}
	return 0;
}

static int answer_wishes(const struct study *study)
{
	struct advice *advice = study->advice;
	const struct advice_question *question = &advice->question;
	struct wish nearly_all = { advice->ladder[ADVICE_RUNGS - 1].hit_ratio - LEAST_GAIN,
				   INFINITY };
	struct advice_goal enough;
	int error = search(study, nearly_all, &enough);

	advice->enough = enough.forecast;
	if (!error && question->hit_ratio > 0)
		error = search(study, (struct wish){ question->hit_ratio, INFINITY },
			       &advice->for_hit_ratio);
	if (!error && question->latency)
		error = search(study, (struct wish){ 0, (double)question->latency / SECOND },
			       &advice->for_latency);
	return error;
}

/* Replays `runs`, which have their results, again with the chain's prefetching. */
static int find_chain_shares(const struct study *study, const struct sim_run *runs, size_t count,
			     double *shares)
{
	struct sim_run again[MAX_RERUNS];
	struct config config = study->config;
	int error;

	config.prefetch.mode = CONFIG_PREFETCH_MARKOV;
	memcpy(again, runs, count * sizeof(*runs));
	error = sim_replay_all(&study->sample, &config, again, count, study->problem);
	for (size_t i = 0; i < count && !error; i++)
		shares[i] = hits_of((double)again[i].result.misses, (double)runs[i].result.misses);
	return error;
}

/*
 * Finds the share of each rerun's misses that prefetching will save. The history shows what it has
 * saved so far, by all predictors. In a rerun the chain knows the order better, and replays show by
 * how much. A replay's prefetches are never late, so that gain is cut to what the mount achieves.
 */
static int find_prefetched_shares(const struct study *study, const struct sim_run *reruns,
				  size_t count, double *shares)
{
	const struct advice_question *question = &study->advice->question;
	struct sim_run past = plan_run(study, question->capacity);
	double seen = question->prefetched, replayed = 0;
	int error;

	for (size_t i = 0; i < count; i++)
		shares[i] = seen;
	/* A sample of the files has other sequences than the whole. */
	if (!question->prefetching || study->rate < 1)
		return 0;
	error = replay(study, &past, 1) ?: find_chain_shares(study, &past, 1, &replayed);
	if (!error)
		error = find_chain_shares(study, reruns, count, shares);

	double misses = (double)past.result.misses;
	double timeliness = (seen * misses + USUAL_TIMELINESS * USUAL_WEIGHT) /
			    (replayed * misses + USUAL_WEIGHT);

	/* Other predictors have saved more than the chain can, and leave it only the rest. */
	if (seen > replayed)
		timeliness = USUAL_TIMELINESS * (1 - seen) / (1 - replayed);
	for (size_t i = 0; i < count; i++)
		shares[i] = MIN(MAX(seen + timeliness * (shares[i] - replayed), 0), 1);
	return error;
}

static int foresee_reruns(const struct study *study)
{
	struct advice *advice = study->advice;
	struct forecast *forecasts[MAX_RERUNS] = { &advice->enough };
	struct sim_run runs[MAX_RERUNS];
	double prefetched[MAX_RERUNS];
	size_t count = 1;
	int error;

	for (size_t i = 0; i < ADVICE_SIZES; i++)
		forecasts[count++] = &advice->sizes[i];
	if (advice->question.hit_ratio > 0)
		forecasts[count++] = &advice->for_hit_ratio.forecast;
	if (advice->question.latency)
		forecasts[count++] = &advice->for_latency.forecast;
	for (size_t i = 0; i < count; i++) {
		runs[i] = plan_run(study, forecasts[i]->size);
		runs[i].former_capacity = MAX(share_of(advice->question.capacity, study->rate), 1);
		runs[i].uncounted = 0;
	}
	error = replay(study, runs, count)
			?: find_prefetched_shares(study, runs, count, prefetched);
	for (size_t i = 0; i < count && !error; i++)
		forecasts[i]->rerun_hit_ratio = hits_of(
			(double)runs[i].result.misses * (1 - prefetched[i]), study->requests);
	return error;
}

/* From 0 if all hit, to 1 if all miss. */
static double cost_of(const struct study *study, const struct advice_policy *policy)
{
	struct sim_link link = study->advice->question.link;
	double waits = study->late_requests * (double)link.latency / SECOND;
	double transfers = study->late_bytes / link.bytes_per_second;
	double weight = study->advice->goal == CONFIG_GOAL_FILES;

	if (study->advice->goal == CONFIG_GOAL_TIME && waits > 0)
		weight = waits / (waits + transfers);
	return 1 - weight * policy->hit_ratio - (1 - weight) * policy->byte_hit_ratio;
}

static bool is_own(const struct study *study, const struct advice_policy *policy)
{
	return strcmp(policy->name, study->config.policy.name) == 0;
}

/* A tie goes to the policy in use. */
static int compare_policies(const void *left, const void *right, void *context)
{
	const struct advice_policy *a = left, *b = right;
	double difference = cost_of(context, a) - cost_of(context, b);

	if (difference != 0)
		return difference < 0 ? -1 : 1;
	return (is_own(context, b) - is_own(context, a)) ?: strcmp(a->name, b->name);
}

static void rank_policies(struct study *study)
{
	struct advice *advice = study->advice;
	double own, lead;

	qsort_r(advice->policies, advice->policy_count, sizeof(*advice->policies), compare_policies,
		study);
	for (size_t i = 0; i < advice->policy_count; i++)
		if (is_own(study, &advice->policies[i]))
			advice->own_policy = i;
	own = cost_of(study, &advice->policies[advice->own_policy]);
	lead = own - cost_of(study, &advice->policies[0]);
	advice->should_switch = lead >= MAX(LEAST_GAIN, CLEAR_LEAD * own);
}

static int try_policies(struct study *study)
{
	struct advice *advice = study->advice;
	struct sim_run runs[ADVICE_MAX_POLICIES];
	size_t count;
	int error;

	for (count = 0; count < ARRAY_SIZE(runs) && engine_policy_name(count); count++) {
		runs[count] = plan_run(study, advice->question.capacity);
		snprintf(runs[count].policy.name, sizeof(runs[count].policy.name), "%s",
			 engine_policy_name(count));
	}
	error = replay(study, runs, count);
	if (error)
		return error;
	for (size_t i = 0; i < count; i++) {
		struct forecast forecast = forecast_of(study, &runs[i].result, 0);

		advice->policies[i] =
			(struct advice_policy){ engine_policy_name(i), forecast.hit_ratio,
						forecast.byte_hit_ratio, forecast.latency };
	}
	advice->policy_count = count;
	rank_policies(study);
	return 0;
}

int advice_make(struct advice *advice, const struct trace *history, const struct config *config,
		const struct advice_question *question, struct problem *problem)
{
	struct study study = { .advice = advice, .config = *config, .problem = problem };
	int error;

	*advice = (struct advice){
		.question = *question,
		.requests = history->count,
		.files = history->keys,
		.bytes = history->unique_bytes,
		.enough_history = history->count - history->keys >= ADVICE_LEAST_REPEATS,
		.goal = config->policy.goal,
		.scripted = *config->policy.script,
	};
	if (!advice->enough_history)
		return 0;
	study.config.prefetch.mode = CONFIG_PREFETCH_OFF;
	*study.config.policy.script = '\0';
	if (take_sample(&study, history) < 0)
		return problem_set(problem, -ENOMEM, "there is not enough memory for the history");
	error = foresee_sizes(&study) ?: answer_wishes(&study);
	if (!error)
		error = foresee_reruns(&study) ?: try_policies(&study);
	trace_finish(&study.sample);
	return error;
}
