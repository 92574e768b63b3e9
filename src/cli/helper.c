/* larder as mount(8) calls it, for `mount -t larder` and fstab: through a link, mount.larder. */
#include <stdlib.h>
#include <string.h>

#include <larder/base/log.h>
#include <larder/base/util.h>

#include "cli.h"

#define MOUNT_FAILED 32 /* the exit status of mount(8) */

#define USAGE                                                                                      \
	"Usage: mount -t larder [-o OPTIONS] BACKING MOUNTPOINT\n"                                 \
	"See mount.larder(8), and 'larder mount --help'.\n"

struct call {
	char options[4 * PATH_MAX]; /* for `larder mount -o` */
	bool fake, verbose;
};

/* Whether an option is for mount(8) or systemd, or asks for a default. libfuse would refuse it. */
static bool is_for_others(const char *word, size_t length)
{
	static const char *const names[] = {
		"_netdev",
		"auto",
		"comment",
		"defaults",
		"group",
		"noauto",
		"nofail",
		"nouser",
		"owner",
		"user",
		"users",
		/* The backing mount keeps the times, and a hit moves none. */
		"diratime",
		"lazytime",
		"nodiratime",
		"nolazytime",
		"norelatime",
		"nostrictatime",
		"relatime",
		"strictatime",
	};
	size_t name_length = MIN(strcspn(word, "="), length);

	for (size_t i = 0; i < ARRAY_SIZE(names); i++)
		if (strlen(names[i]) == name_length && strncmp(word, names[i], name_length) == 0)
			return true;
	return strncasecmp(word, "x-", 2) == 0;
}

static bool append(char *text, size_t size, const char *word, size_t length)
{
	size_t used = strlen(text);

	if ((size_t)snprintf(text + used, size - used, "%s%.*s", used ? "," : "", (int)length,
			     word) < size - used)
		return true;
	log_error("the mount options are too long; put settings in a config file");
	return false;
}

static bool take_word(struct call *call, const char *word, size_t length)
{
	if (length == strlen("remount") && strncmp(word, "remount", length) == 0) {
		log_error("remount is not supported; use 'larder reload', or unmount and mount");
		return false;
	}
	return is_for_others(word, length) ||
	       append(call->options, sizeof(call->options), word, length);
}

static bool take_list(struct call *call, const char *list)
{
	while (*list) {
		size_t length = 0;

		while (list[length] && list[length] != ',')
			length += list[length] == '\\' && list[length + 1] == ',' ? 2 : 1;
		if (!take_word(call, list, length))
			return false;
		list += length + (list[length] == ',');
	}
	return true;
}

static int run_mount(struct call *call, char *backing, char *mountpoint)
{
	char *words[10] = { "mount", "-o", call->options };
	int count = 3, status;

	if (!call->verbose)
		words[count++] = "-q";
	words[count++] = "--";
	words[count++] = backing;
	words[count++] = mountpoint;
	optind = 0; /* makes getopt start over */
	status = command_mount.run(count, words);
	return status == EXIT_FAILURE ? MOUNT_FAILED : status;
}

bool helper_is_called(const char *program)
{
	return strncmp(basename(program), "mount.", strlen("mount.")) == 0;
}

int helper_run(int argc, char **argv)
{
	static const struct option options[] = { { "help", no_argument, NULL, 'h' }, { 0 } };
	static struct call call; /* the daemon uses it until the process ends */
	int option;

	/* -n, -s and -t change nothing here. */
	while ((option = getopt_long(argc, argv, "fhno:st:v", options, NULL)) != -1) {
		if (option == 'h')
			return fputs(USAGE, stdout) < 0;
		if (option == 'o' && !take_list(&call, optarg))
			return EXIT_USAGE;
		if (option == '?')
			break;
		call.fake |= option == 'f';
		call.verbose |= option == 'v';
	}
	if (option == '?' || argc - optind != 2) {
		fputs(USAGE, stderr);
		return EXIT_USAGE;
	}
	return call.fake ? EXIT_SUCCESS : run_mount(&call, argv[optind], argv[optind + 1]);
}
