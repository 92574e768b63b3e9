/*
 * The command line, and what its commands share.
 *
 * A struct command describes one command, and main.c's table lists them all. `larder mount` becomes
 * the daemon. The other commands ask a running daemon through the control socket, or work by
 * themselves on a trace, a config file or a cache directory.
 *
 * Invariants:
 * - No other module calls this one.
 * - The exit status is EXIT_SUCCESS, EXIT_FAILURE or EXIT_USAGE, except in the helpers of mount(8)
 *   and umount(8), which use the statuses of those programs.
 */
#pragma once

#include <getopt.h>
#include <jansson.h>
#include <stdbool.h>

#include <larder/cachedir/cachedir.h>
#include <larder/config/config.h>

/* Beside EXIT_SUCCESS and EXIT_FAILURE: a wrong call or a bad config. */
#define EXIT_USAGE 2

struct command {
	const char *name;
	const char *summary; /* one line, for `larder --help` */
	const char *usage;   /* what follows "larder NAME" */
	const char *help;    /* what the command does, and its options */
	/* Without --help, which every command has. Ends with a zeroed entry; NULL for none. */
	const struct option *options;
	const char *short_options; /* as for getopt(); NULL for none */
	/* argv[0] is the command's name. Returns the exit status. */
	int (*run)(int argc, char **argv);
};

extern const struct command command_advise;
extern const struct command command_check;
extern const struct command command_config;
extern const struct command command_list;
extern const struct command command_log;
extern const struct command command_mount;
extern const struct command command_mrc;
extern const struct command command_pending;
extern const struct command command_reload;
extern const struct command command_restart;
extern const struct command command_report;
extern const struct command command_sim;
extern const struct command command_stats;
extern const struct command command_sync;
extern const struct command command_top;
extern const struct command command_trace;
extern const struct command command_unmount;
/* In job_requests.c. */
extern const struct command command_warm, command_pin, command_unpin, command_evict,
	command_refresh, command_status;

/* Values for long options that have no letter. A command's own start at OPTION_OWN. */
enum {
	OPTION_SET = 256,
	OPTION_SET_CACHE_DIR,
	OPTION_SET_SIZE,
	OPTION_SET_POLICY,
	OPTION_SET_WRITE_BACK,
	OPTION_OWN
};

/* For the commands that take settings: their `options`, `short_options` and `help`. */
/* clang-format off */
#define CLI_CONFIG_OPTIONS                                                                         \
	{ "config", required_argument, NULL, 'c' }, { "set", required_argument, NULL, OPTION_SET }
/* The short forms of --set. */
#define CLI_SHORT_FORM_OPTIONS                                                                     \
	{ "cache-dir", required_argument, NULL, OPTION_SET_CACHE_DIR },                            \
	{ "size", required_argument, NULL, OPTION_SET_SIZE },                                      \
	{ "policy", required_argument, NULL, OPTION_SET_POLICY },                                  \
	{ "write-back", no_argument, NULL, OPTION_SET_WRITE_BACK }
/* clang-format on */
#define CLI_CONFIG_SHORT_OPTIONS "c:"
#define CLI_CONFIG_HELP                                                                            \
	"  -c, --config FILE    read FILE instead of the default config file\n"                    \
	"      --set KEY=VALUE  change one setting, such as backing.ttl=5m\n"

/*
 * getopt_long(), with its `optarg` and `optind`: the next option, or -1. It answers --help and a
 * wrong option by itself, and exits.
 */
int cli_next_option(const struct command *command, int argc, char **argv);

/* Says what is wrong with the call, and exits with EXIT_USAGE. */
_Noreturn void cli_usage_error(const struct command *command, const char *format, ...)
	__attribute__((format(printf, 2, 3)));

/*
 * After the options: the operands, which must be as many as `names` has words ("BACKING
 * MOUNTPOINT", or ""). Exits otherwise.
 */
char **cli_operands(const struct command *command, int argc, char **argv, const char *names);

/* After the options: exits if an operand is empty, or if there is none though one is `needed`. */
void cli_check_paths(const struct command *command, int argc, char **argv, bool needed);

/*
 * Notes -c, --set and its short forms in a `source` that started as zeros. Returns false for any
 * other option.
 */
bool cli_config_option(struct config_source *source, int option);

/* Notes a flag that stands for a setting; see struct config_override. */
void cli_config_override(struct config_source *source, const char *flag, const char *key,
			 const char *text);

/* Loads the settings, or says why not and exits with EXIT_USAGE. */
void cli_config_load(struct config_source *source, struct config *config);

/* Prints and releases `json`, which may be NULL for want of memory. Reals get so many `digits`. */
int cli_print_json(json_t *json, int digits, struct problem *problem);

/* Locks a cache directory that is not mounted. If it is, `advice` ends the problem. */
int cli_open_cache(const char *path, const char *advice, struct cachedir **dir,
		   struct problem *problem);

/*
 * Prints the `messages` of a daemon's answer, and returns its number of `failures`. `rest` ends the
 * sentence "and 5 more" about the failures that have no message.
 */
uint64_t cli_print_failures(const json_t *result, const char *rest);

/* Prints the problem and returns EXIT_FAILURE. */
int cli_fail(const struct problem *problem);

/* Whether the program was started as mount(8)'s helper, mount.larder. */
bool helper_is_called(const char *program);
/* Runs as mount(8)'s helper, and returns the exit status. */
int helper_run(int argc, char **argv);
/* Whether the program was started as umount(8)'s helper, umount.fuse.larder. */
bool unmount_helper_is_called(const char *program);
/* Runs as umount(8)'s helper. Returns an exit status only if umount cannot take over. */
int unmount_helper_run(int argc, char **argv);
/* Answers a shell's request for completions, and returns the exit status. */
int complete_run(const struct command *const *commands, size_t count, int argc, char **argv);
