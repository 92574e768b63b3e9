#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/clock.h>
#include <larder/base/log.h>
#include <larder/base/units.h>
#include <larder/sim/advice.h>

#include "cli.h"
#include "workload.h"

enum {
	OPTION_JSON = OPTION_OWN,
	OPTION_HIT_RATIO,
	OPTION_LATENCY,
	OPTION_TRACE,
	OPTION_SIZE
};

struct job {
	struct config_source source;
	struct advice_question question;
	bool json, is_trace;
};

static void take_option(struct job *job, int option)
{
	struct advice_question *question = &job->question;

	if (option == OPTION_HIT_RATIO &&
	    (units_parse_ratio(optarg, &question->hit_ratio) < 0 || question->hit_ratio == 0))
		cli_usage_error(&command_advise,
				"--hit-ratio: '%s' is not a hit ratio, such as 90%% or 0.9",
				optarg);
	if (option == OPTION_LATENCY &&
	    (units_parse_time(optarg, &question->latency) < 0 || !question->latency))
		cli_usage_error(&command_advise,
				"--latency: '%s' is not a time above 0, such as 2ms", optarg);
	if (option == OPTION_LATENCY && question->latency >= SECOND &&
	    !optarg[strspn(optarg, "0123456789.")])
		log_warning("--latency %s has no unit, and so is in seconds; add one, as in %sms",
			    optarg, optarg);
	if (option == OPTION_SIZE)
		cli_config_override(&job->source, "--size", "cache.size", optarg);
	job->json |= option == OPTION_JSON;
	job->is_trace |= option == OPTION_TRACE;
	cli_config_option(&job->source, option);
}

static int load(struct job *job, const char *path, struct workload *workload,
		struct problem *problem)
{
	if (!job->is_trace && !workload_is_trace(path)) {
		if (job->source.file || job->source.override_count)
			cli_usage_error(&command_advise,
					"a mount has its own settings; to try others, advise on "
					"what 'larder trace' prints");
		return workload_of_mount(workload, path, NULL, problem);
	}

	if (job->is_trace && workload_probe(path) == 0)
		cli_usage_error(&command_advise, "--trace takes a file, but %s is a directory",
				path);

	int error = workload_of_trace(workload, path, &job->source, problem);

	if (!error && workload->size_is_assumed)
		log_info("assuming a cache of %s, a tenth of the trace's data; give yours with "
			 "--size",
			 units_size(workload->config.cache.size).text);
	return error;
}

static int run(int argc, char **argv)
{
	struct job job = { 0 };
	struct workload workload;
	struct problem problem;
	struct advice advice;
	const char *path;
	int option, error;

	while ((option = cli_next_option(&command_advise, argc, argv)) != -1)
		take_option(&job, option);
	path = cli_operands(&command_advise, argc, argv, job.is_trace ? "TRACE" : "MOUNTPOINT")[0];
	if (load(&job, path, &workload, &problem) < 0)
		return cli_fail(&problem);
	job.question.capacity = workload.config.cache.size;
	job.question.prefetched = workload.prefetched;
	job.question.prefetching = workload.prefetching;
	snprintf(job.question.leader, sizeof(job.question.leader), "%s", workload.leader);
	job.question.link = workload.link;
	error = advice_make(&advice, &workload.trace, &workload.config, &job.question, &problem);
	trace_finish(&workload.trace);
	if (!error && job.json)
		error = cli_print_json(advice_json(&advice), 6, &problem);
	else if (!error)
		advice_print(&advice, stdout);
	return error ? cli_fail(&problem) : EXIT_SUCCESS;
}

static const struct option options[] = {
	{ "json", no_argument, NULL, OPTION_JSON },
	{ "hit-ratio", required_argument, NULL, OPTION_HIT_RATIO },
	{ "latency", required_argument, NULL, OPTION_LATENCY },
	{ "trace", no_argument, NULL, OPTION_TRACE },
	{ "size", required_argument, NULL, OPTION_SIZE },
	CLI_CONFIG_OPTIONS,
	{ 0 },
};

const struct command command_advise = {
	.name = "advise",
	.summary = "say what another size or policy would give",
	.usage = "[--json] [--hit-ratio R] [--latency TIME] MOUNTPOINT|TRACE",
	.help = "Replays the mount's recorded accesses, and says what half, twice and four times\n"
		"the cache would give, where more stops helping, and which policy is best.\n"
		"\n"
		"      --hit-ratio R    also find the size that reaches R, such as 90% or 0.9\n"
		"      --latency TIME   and the size at which reading a file takes TIME on "
		"average\n"
		"      --json           print JSON\n"
		"\n"
		"      --trace          take the operand as a TRACE, as any file is taken\n"
		"\n"
		"With a TRACE, these describe the cache:\n"
		"\n"
		"      --size SIZE      its present size (default: cache.size, or else a tenth of\n"
		"                       the trace's data)\n" CLI_CONFIG_HELP,
	.options = options,
	.short_options = CLI_CONFIG_SHORT_OPTIONS,
	.run = run,
};
