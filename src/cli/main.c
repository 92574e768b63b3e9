#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/base/log.h>
#include <larder/base/nearest.h>
#include <larder/base/util.h>

#include "cli.h"

/* In the order of --help. */
/* clang-format off */
static const struct command *const commands[] = {
	&command_mount,
	&command_unmount,
	&command_stats,
	&command_top,
	&command_log,
	&command_status,
	&command_list,
	&command_sync,
	&command_pending,
	&command_warm,
	&command_pin,
	&command_unpin,
	&command_evict,
	&command_refresh,
	&command_reload,
	&command_restart,
	&command_advise,
	&command_report,
	&command_check,
	&command_config,
	&command_trace,
	&command_sim,
	&command_mrc,
};
/* clang-format on */

static void print_help(FILE *stream)
{
	fputs("Usage: larder COMMAND [ARGUMENT]...\n"
	      "\n"
	      "Keeps the files of a slow mount on a fast local disk.\n"
	      "\n"
	      "Commands:\n",
	      stream);
	for (size_t i = 0; i < ARRAY_SIZE(commands); i++)
		fprintf(stream, "  %-9s %s\n", commands[i]->name, commands[i]->summary);
	fputs("\n"
	      "'larder COMMAND --help' describes a command; 'larder --version' shows the "
	      "version.\n",
	      stream);
}

static int run_command(int argc, char **argv)
{
	struct nearest nearest = { .wrong = argv[0] };

	for (size_t i = 0; i < ARRAY_SIZE(commands); i++) {
		if (strcmp(argv[0], commands[i]->name) == 0)
			return commands[i]->run(argc, argv);
		nearest_offer(&nearest, commands[i]->name);
	}
	if (*argv[0] == '-')
		log_error("unknown option '%s'; a command comes first, see 'larder --help'",
			  argv[0]);
	else
		log_error("unknown command '%s'; did you mean '%s'? See 'larder --help'", argv[0],
			  nearest.name);
	return EXIT_USAGE;
}

static int run(int argc, char **argv)
{
	log_detect_journal();
	if (argc > 0 && helper_is_called(argv[0]))
		return helper_run(argc, argv);
	if (argc > 0 && unmount_helper_is_called(argv[0]))
		return unmount_helper_run(argc, argv);
	if (argc < 2) {
		print_help(stderr);
		return EXIT_USAGE;
	}
	if (strcmp(argv[1], "--version") == 0 || strcmp(argv[1], "-V") == 0) {
		puts("larder " LARDER_VERSION);
		return EXIT_SUCCESS;
	}
	if (strcmp(argv[1], "--complete") == 0)
		return complete_run(commands, ARRAY_SIZE(commands), argc - 2, argv + 2);
	if (strcmp(argv[1], "help") == 0 && argc > 2)
		return run_command(2, (char *[]){ argv[2], "--help", NULL });
	if (strcmp(argv[1], "--help") == 0 || strcmp(argv[1], "-h") == 0 ||
	    strcmp(argv[1], "help") == 0) {
		print_help(stdout);
		return EXIT_SUCCESS;
	}
	return run_command(argc - 1, argv + 1);
}

/* If descriptor 0, 1 or 2 were closed, a cached file could take its number and get our messages. */
static bool open_standard_streams(void)
{
	for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
		if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDWR) != fd)
			return false;
	return true;
}

int main(int argc, char **argv)
{
	int status = open_standard_streams() ? run(argc, argv) : EXIT_FAILURE;

	if (fflush(stdout) != 0 || ferror(stdout)) {
		log_error("cannot write the output: %s", strerror(errno));
		return EXIT_FAILURE;
	}
	return status;
}
