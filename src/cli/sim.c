#include <errno.h>
#include <inttypes.h>
#include <jansson.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include <larder/clock.h>
#include <larder/log.h>
#include <larder/sim.h>
#include <larder/units.h>
#include <larder/util.h>

#include "cli.h"

#define MAX_POLICIES  64
#define MAX_SIZES     1024
#define DEFAULT_SIZES "1%,5%,20%"
#define BASELINE      "fifo"
#define PARTS	      1000000000 /* a percentage is kept in billionths */

enum {
	OPTION_POLICY = OPTION_OWN,
	OPTION_SIZE,
	OPTION_JSON
};

struct size {
	uint64_t value;
	bool relative; /* the value is in PARTS of the trace's unique bytes */
};

struct job {
	struct config_source source;
	struct config config;
	const char *names[MAX_POLICIES];
	struct config_policy policies[MAX_POLICIES];
	struct size sizes[MAX_SIZES];
	size_t policy_count, size_count;
	bool json;
	struct trace trace;
};

struct outcome {
	const char *policy;
	uint64_t capacity;
	const struct config_partitions *partitions;
	struct sim_result result, fifo;
};

static void add_policy(struct job *job, const char *name)
{
	if (job->policy_count == MAX_POLICIES)
		cli_usage_error(&command_sim, "--policy: at most %d at a time", MAX_POLICIES);
	job->names[job->policy_count++] = name;
}

static void add_policies(struct job *job, char *list)
{
	for (const char *name; (name = strsep(&list, ","));) {
		if (strcasecmp(name, "all") != 0) {
			add_policy(job, name);
			continue;
		}
		for (size_t i = 0; engine_policy_name(i); i++)
			add_policy(job, engine_policy_name(i));
		add_policy(job, "belady");
	}
}

static void add_sizes(struct job *job, char *list)
{
	for (const char *text; (text = strsep(&list, ","));) {
		struct size size = { 0 };
		double fraction;

		if (job->size_count == MAX_SIZES)
			cli_usage_error(&command_sim, "--size: at most %d at a time", MAX_SIZES);
		if (units_parse_percent(text, &fraction) == 0 && fraction <= 1000)
			size = (struct size){ llround(fraction * PARTS), true };
		else if (units_parse_size(text, &size.value) < 0)
			size.value = 0;
		if (!size.value)
			cli_usage_error(&command_sim,
					"--size: '%s' is not a cache size, such as 20G or 5%%",
					text);
		job->sizes[job->size_count++] = size;
	}
}

static void adjust_defaults(struct config *config)
{
	config->prefetch.mode = CONFIG_PREFETCH_OFF;
}

/* Each name is read as policy.name would be. */
static void load_settings(struct job *job)
{
	job->source.adjust_defaults = adjust_defaults;
	job->source.check_policy = sim_check_config;
	cli_config_load(&job->source, &job->config);
	for (size_t i = 0; i < job->policy_count; i++) {
		struct config_source source = job->source;
		struct config config;

		cli_config_override(&source, "--policy", "policy.name", job->names[i]);
		cli_config_load(&source, &config);
		job->policies[i] = config.policy;
	}
	if (!job->policy_count)
		job->policies[job->policy_count++] = job->config.policy;
	if (!job->size_count && job->config.cache.size)
		job->sizes[job->size_count++].value = job->config.cache.size;
	if (!job->size_count)
		add_sizes(job, (char[]){ DEFAULT_SIZES });
}

/* In integers, because 0.29 × 100 in floating point rounds down to 28. */
static uint64_t capacity_of(struct size size, uint64_t unique)
{
	uint64_t whole = size.value / PARTS, part = size.value % PARTS;

	if (!size.relative)
		return size.value;
	if (whole && unique > 4 * GIB * GIB / whole)
		return 4 * GIB * GIB;
	return unique * whole + unique / PARTS * part + unique % PARTS * part / PARTS;
}

static bool is_baseline(const struct config_policy *policy)
{
	return strcmp(policy->name, BASELINE) == 0 && !*policy->script;
}

/* The baseline at each size, and then each other policy at each size. Returns how many. */
static size_t plan_runs(const struct job *job, struct sim_run *runs)
{
	size_t count = 0;

	for (size_t s = 0; s < job->size_count; s++)
		runs[count++] = (struct sim_run){
			.policy.name = BASELINE,
			.capacity = capacity_of(job->sizes[s], job->trace.unique_bytes),
		};
	for (size_t p = 0; p < job->policy_count; p++)
		for (size_t s = 0; s < job->size_count && !is_baseline(&job->policies[p]); s++)
			runs[count++] = (struct sim_run){ .policy = job->policies[p],
							  .capacity = runs[s].capacity };
	return count;
}

/* Outcomes go by policy, and then by size. */
static int simulate(struct job *job, struct outcome *outcomes, struct problem *problem)
{
	struct sim_run *runs =
		calloc(MAX((job->policy_count + 1) * job->size_count, 1), sizeof(*runs));
	size_t next = job->size_count;
	int error;

	if (!runs)
		return problem_set(problem, -ENOMEM, "there is not enough memory for the results");
	error = sim_replay_all(&job->trace, &job->config, runs, plan_runs(job, runs), problem);
	for (size_t p = 0; p < job->policy_count; p++) {
		for (size_t s = 0; s < job->size_count; s++) {
			const struct sim_run *run =
				&runs[is_baseline(&job->policies[p]) ? s : next++];

			*outcomes++ = (struct outcome){ job->policies[p].name, run->capacity,
							&job->config.partitions, run->result,
							runs[s].result };
		}
	}
	free(runs);
	return error;
}

static double ratio(uint64_t part, uint64_t whole)
{
	return whole ? (double)part / (double)whole : 0;
}

struct figures {
	double misses, byte_misses, repeat_hits, repeat_byte_hits;
	double gain, byte_gain; /* NAN where FIFO has no hits */
};

static double gain(uint64_t hits, uint64_t fifo_hits)
{
	return fifo_hits ? ratio(hits, fifo_hits) - 1 : NAN;
}

static struct figures figures_of(const struct outcome *outcome, const struct trace *trace)
{
	uint64_t hits = trace->count - outcome->result.misses;
	uint64_t hit_bytes = trace->bytes - outcome->result.missed_bytes;

	return (struct figures){
		.misses = ratio(outcome->result.misses, trace->count),
		.byte_misses = ratio(outcome->result.missed_bytes, trace->bytes),
		.repeat_hits = ratio(hits, trace->count - trace->keys),
		.repeat_byte_hits = ratio(hit_bytes, trace->bytes - trace->unique_bytes),
		.gain = gain(hits, trace->count - outcome->fifo.misses),
		.byte_gain = gain(hit_bytes, trace->bytes - outcome->fifo.missed_bytes),
	};
}

static void print_gain(double value, int width)
{
	if (isnan(value))
		printf(" %*s", width, "-");
	else
		printf(" %+*.1f%%", width - 1, 100 * value);
}

static void print_partitions(const struct outcome *outcome)
{
	for (size_t i = 0; i < partition_rows(outcome->partitions); i++) {
		const struct sim_partition *row = &outcome->result.partitions[i];

		if (row->requests)
			printf("%8s %10s %7.4f  in %s\n", "", units_size(row->bytes).text,
			       ratio(row->misses, row->requests),
			       partition_row_name(outcome->partitions, i));
	}
}

static void print_table(const struct outcome *outcomes, size_t count, const struct trace *trace)
{
	printf("%zu requests for %" PRIu32 " files, %s in all\n\n", trace->count, trace->keys,
	       units_size(trace->unique_bytes).text);
	printf("%-8s %10s %7s %11s %7s %7s %10s %11s\n", "policy", "size", "misses", "byte misses",
	       "H", "Hd", "H vs FIFO", "Hd vs FIFO");
	for (size_t i = 0; i < count; i++) {
		struct figures figures = figures_of(&outcomes[i], trace);

		printf("%-8s %10s %7.4f %11.4f %7.4f %7.4f", outcomes[i].policy,
		       units_size(outcomes[i].capacity).text, figures.misses, figures.byte_misses,
		       figures.repeat_hits, figures.repeat_byte_hits);
		print_gain(figures.gain, 10);
		print_gain(figures.byte_gain, 11);
		putchar('\n');
		print_partitions(&outcomes[i]);
	}
}

/* An outcome has this field only if there are partitions. */
static int add_partitions(json_t *object, const struct outcome *outcome)
{
	size_t rows = partition_rows(outcome->partitions);
	int failed = rows ? json_object_set_new(object, "partitions", json_object()) : 0;

	for (size_t i = 0; i < rows; i++) {
		const struct sim_partition *row = &outcome->result.partitions[i];

		failed |= json_object_set_new(
			json_object_get(object, "partitions"),
			partition_row_name(outcome->partitions, i),
			json_pack("{sI sI sf sI sI}", "requests", (json_int_t)row->requests,
				  "misses", (json_int_t)row->misses, "miss_ratio",
				  ratio(row->misses, row->requests), "cached_bytes",
				  (json_int_t)row->bytes, "share_bytes", (json_int_t)row->share));
	}
	return failed;
}

static json_t *outcome_json(const struct outcome *outcome, const struct trace *trace)
{
	const struct sim_result *result = &outcome->result;
	struct figures figures = figures_of(outcome, trace);
	uint64_t fetched = result->missed_bytes + result->prefetched_bytes;

	/* json_real() gives NULL for NAN, and "o?" turns that into null. */
	/* clang-format off */
	return json_pack("{ss sI sI sI sf sf sf sf so? so? sI sI sI sI sI sI sI}",
		"policy", outcome->policy,
		"size_bytes", (json_int_t)outcome->capacity,
		"requests", (json_int_t)trace->count,
		"misses", (json_int_t)result->misses,
		"miss_ratio", figures.misses,
		"byte_miss_ratio", figures.byte_misses,
		"repeat_hit_ratio", figures.repeat_hits,
		"repeat_byte_hit_ratio", figures.repeat_byte_hits,
		"gain_over_fifo", json_real(figures.gain),
		"byte_gain_over_fifo", json_real(figures.byte_gain),
		"fetched_bytes", (json_int_t)fetched,
		"prefetch_issued", (json_int_t)result->prefetches.issued,
		"prefetch_used", (json_int_t)result->prefetches.used,
		"prefetch_wasted_bytes", (json_int_t)result->prefetches.wasted_bytes,
		"script_errors", (json_int_t)result->script_errors,
		"mean_cached_bytes", (json_int_t)llround(result->mean_bytes),
		"peak_cached_bytes", (json_int_t)result->peak_bytes);
	/* clang-format on */
}

static int print_json(const struct outcome *outcomes, size_t count, const struct trace *trace,
		      struct problem *problem)
{
	json_t *array = json_array();
	char *text = NULL;
	size_t done = 0;

	while (done < count &&
	       !json_array_append_new(array, outcome_json(&outcomes[done], trace)) &&
	       !add_partitions(json_array_get(array, done), &outcomes[done]))
		done++;
	if (done == count)
		text = json_dumps(array, JSON_INDENT(2) | JSON_REAL_PRECISION(15));
	json_decref(array);
	if (!text)
		return problem_set(problem, -ENOMEM, "there is not enough memory for the results");
	puts(text);
	free(text);
	return 0;
}

static int report(struct job *job, struct problem *problem)
{
	size_t count = job->policy_count * job->size_count;
	struct outcome *outcomes = calloc(MAX(count, 1), sizeof(*outcomes));
	int error;

	if (!outcomes)
		return problem_set(problem, -ENOMEM, "there is not enough memory for the results");
	error = simulate(job, outcomes, problem);
	if (!error && job->json)
		error = print_json(outcomes, count, &job->trace, problem);
	else if (!error)
		print_table(outcomes, count, &job->trace);
	free(outcomes);
	return error;
}

static bool has_clock(const struct trace *trace)
{
	for (size_t i = 1; i < trace->count; i++)
		if (trace->requests[i].time / SECOND > trace->requests[0].time / SECOND)
			return true;
	return false;
}

static int run(int argc, char **argv)
{
	struct job job = { 0 };
	struct problem problem;
	const char *path;
	int option, error;

	while ((option = cli_next_option(&command_sim, argc, argv)) != -1) {
		if (option == OPTION_POLICY)
			add_policies(&job, optarg);
		else if (option == OPTION_SIZE)
			add_sizes(&job, optarg);
		else if (option == OPTION_JSON)
			job.json = true;
		else
			cli_config_option(&job.source, option);
	}
	path = cli_operands(&command_sim, argc, argv, "TRACE")[0];
	load_settings(&job);
	if (trace_load(&job.trace, path, &job.config.partitions, &problem) < 0)
		return cli_fail(&problem);
	if (*job.config.policy.script && !has_clock(&job.trace))
		log_warning("no time passes in %s, so policy.script is called only at its start; "
			    "give the trace a 'time' column",
			    path);
	error = report(&job, &problem);
	trace_finish(&job.trace);
	return error ? cli_fail(&problem) : EXIT_SUCCESS;
}

static const struct option options[] = {
	{ "policy", required_argument, NULL, OPTION_POLICY },
	{ "size", required_argument, NULL, OPTION_SIZE },
	{ "json", no_argument, NULL, OPTION_JSON },
	CLI_CONFIG_OPTIONS,
	{ 0 },
};

const struct command command_sim = {
	.name = "sim",
	.summary = "replay a trace under several policies and sizes",
	.usage = "TRACE [--policy A,B] [--size 1%,20G] [--json] [-c FILE] [--set KEY=VALUE]...",
	.help = "Replays TRACE (- for stdin) through the engine that a mount runs. A trace is CSV\n"
		"or TSV with 'key' and 'size' columns, lines of 'time key size', or\n"
		"oracleGeneral; plain, gzip, xz or zstd. H and Hd are the hit ratios by requests\n"
		"and by bytes, leaving out each file's first request.\n"
		"\n"
		"      --policy A,B     policies, 'belady' or 'all' (default: policy.name)\n"
		"      --size 1%,20G    cache sizes; % is of the trace's unique bytes\n"
		"                       (default: cache.size, or else " DEFAULT_SIZES ")\n"
		"      --json           print JSON\n" CLI_CONFIG_HELP,
	.options = options,
	.short_options = CLI_CONFIG_SHORT_OPTIONS,
	.run = run,
};
