#include <inttypes.h>
#include <stdlib.h>

#include <larder/base/log.h>
#include <larder/base/units.h>
#include <larder/sim/sim.h>

#include "cli.h"

#define BAR "########################################"

enum {
	OPTION_EXACT = OPTION_OWN,
	OPTION_POLICY,
	OPTION_JSON
};

static int print_table(const struct curve *curve, const char *policy)
{
	printf("%" PRIu64 " request%s under %s\n\n", curve->requests, units_plural(curve->requests),
	       policy);
	printf("%10s %7s %11s\n", "size", "misses", "byte misses");
	for (size_t i = 0; i < curve->count; i++) {
		const struct curve_point *point = &curve->points[i];

		printf("%10s %7.4f %11.4f  |%.*s\n", units_size(point->size).text,
		       point->miss_ratio, point->byte_miss_ratio,
		       (int)(point->miss_ratio * (sizeof(BAR) - 1)), BAR);
	}
	return EXIT_SUCCESS;
}

static int print_json(const struct curve *curve)
{
	char *text = curve_json(curve);

	if (!text) {
		log_error("there is not enough memory for the results");
		return EXIT_FAILURE;
	}
	puts(text);
	free(text);
	return EXIT_SUCCESS;
}

static int run(int argc, char **argv)
{
	struct config_source source = { .check_policy = sim_check_config };
	const char *path, *policy = NULL;
	bool exact = false, json = false;
	struct problem problem;
	struct config config;
	struct curve curve;
	int option;

	/* A config file's policy.name does not count: the curve is LRU's unless asked otherwise. */
	cli_config_override(&source, "--policy", "policy.name", "lru");
	while ((option = cli_next_option(&command_mrc, argc, argv)) != -1) {
		if (option == OPTION_EXACT)
			exact = true;
		else if (option == OPTION_POLICY)
			policy = optarg;
		else if (option == OPTION_JSON)
			json = true;
		else
			cli_config_option(&source, option);
	}
	path = cli_operands(&command_mrc, argc, argv, "TRACE")[0];
	if (policy)
		cli_config_override(&source, "--policy", "policy.name", policy);
	cli_config_load(&source, &config);
	if (sim_curve(path, &config.policy, exact, &curve, &problem) < 0)
		return cli_fail(&problem);
	return json ? print_json(&curve) : print_table(&curve, config.policy.name);
}

static const struct option options[] = {
	{ "exact", no_argument, NULL, OPTION_EXACT },
	{ "policy", required_argument, NULL, OPTION_POLICY },
	{ "json", no_argument, NULL, OPTION_JSON },
	CLI_CONFIG_OPTIONS,
	{ 0 },
};

const struct command command_mrc = {
	.name = "mrc",
	.summary = "print a trace's miss ratio at every cache size",
	.usage = "TRACE [--exact] [--policy NAME] [--json] [-c FILE] [--set KEY=VALUE]...",
	.help = "Prints the miss-ratio curve of TRACE (- for stdin), from a sample of its files.\n"
		"It reads the traces that 'larder sim' reads. Watermarks are ignored.\n"
		"\n"
		"      --exact          use every file, at a cost in time and memory\n"
		"      --policy NAME    simulate this policy at each size (default: lru)\n"
		"      --json           print JSON\n" CLI_CONFIG_HELP,
	.options = options,
	.short_options = CLI_CONFIG_SHORT_OPTIONS,
	.run = run,
};
