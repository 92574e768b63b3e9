#include <stdlib.h>

#include <larder/base/log.h>
#include <larder/daemon/daemon.h>

#include "cli.h"

static int run(int argc, char **argv)
{
	char path[PATH_MAX];
	struct config_source source = { .check_all = daemon_check_features };
	struct config config;
	int option;

	while ((option = cli_next_option(&command_config, argc, argv)) != -1)
		cli_config_option(&source, option);
	cli_operands(&command_config, argc, argv, "");
	cli_config_load(&source, &config);

	/* On stderr, so that equal settings give equal output. */
	if (config_find_file(&source, path) == 0 && !source.file)
		log_info("read %s", path);
	config_print(&config, stdout);
	return EXIT_SUCCESS;
}

const struct command command_config = {
	.name = "config",
	.summary = "check the settings, and print them",
	.usage = "[-c FILE] [--set KEY=VALUE]...",
	.help = "Checks the settings, then prints them all. The output is itself a config file.\n"
		"Without -c it reads $XDG_CONFIG_HOME/larder/larder.conf, or else\n"
		"/etc/larder/larder.conf. It also takes --cache-dir, --size, --policy and\n"
		"--write-back, as 'larder mount' does.\n"
		"\n" CLI_CONFIG_HELP,
	.options = (const struct option[]){ CLI_CONFIG_OPTIONS, CLI_SHORT_FORM_OPTIONS, { 0 } },
	.short_options = CLI_CONFIG_SHORT_OPTIONS,
	.run = run,
};
