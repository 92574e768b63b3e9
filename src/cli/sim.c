#include <errno.h>
#include <inttypes.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/clock.h>
#include <larder/base/log.h>
#include <larder/base/units.h>
#include <larder/base/util.h>
#include <larder/sim/sim.h>

#include "cli.h"
#include "outcomes.h"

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
	bool lacks_unit;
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
			size = (struct size){ .value = llround(fraction * PARTS),
					      .relative = true };
		else if (units_parse_size(text, &size.value) < 0)
			size.value = 0;
		if (!size.value)
			cli_usage_error(&command_sim,
					"--size: '%s' is not a cache size, such as 20G or 5%%",
					text);
		size.lacks_unit = units_size_lacks_unit(text);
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
	if (job->config.written.max_file_size.fraction > 0 &&
	    job->config.cache.max_file_size == UINT64_MAX)
		log_warning(
			"cache.max_file_size is a percentage of cache.size, which is not set, so "
			"there is no limit");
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

/* A bare number suits a trace whose files count as one byte each, so it is judged by the trace. */
static void warn_of_units(const struct job *job)
{
	uint64_t least = job->trace.unique_bytes / MAX(MIN(job->trace.keys, 1000), 1);

	for (const struct size *size = job->sizes; size < job->sizes + job->size_count; size++)
		if (size->lacks_unit && size->value < least)
			log_warning("--size %" PRIu64
				    " has no unit, and so is in bytes; add one, such "
				    "as M or G",
				    size->value);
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

static int report(struct job *job, struct problem *problem)
{
	size_t count = job->policy_count * job->size_count;
	struct outcome *outcomes = calloc(MAX(count, 1), sizeof(*outcomes));
	int error;

	if (!outcomes)
		return problem_set(problem, -ENOMEM, "there is not enough memory for the results");
	error = simulate(job, outcomes, problem);
	if (!error && job->json)
		error = cli_print_json(outcomes_json(outcomes, count, &job->trace), 15, problem);
	else if (!error)
		outcomes_print(outcomes, count, &job->trace);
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
	warn_of_units(&job);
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
