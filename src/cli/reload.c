#include <errno.h>
#include <stdlib.h>

#include <larder/base/escape.h>
#include <larder/base/log.h>
#include <larder/control/control.h>
#include <larder/control/mountpoint.h>

#include "cli.h"

static void warn(const json_t *result)
{
	const char *need_remount = json_string_value(json_object_get(result, "need_remount"));
	const json_t *warnings = json_object_get(result, "warnings");

	for (size_t i = 0; i < json_array_size(warnings); i++) {
		char text[ESCAPED_SIZE(sizeof(struct problem))];

		snprintf(text, sizeof(text), "%s",
			 json_string_value(json_array_get(warnings, i)) ?: "");
		log_warning("%s", escape_undo(text));
	}
	if (need_remount && *need_remount)
		log_warning("reloaded, but these change only with a restart or a remount: %s",
			    need_remount);
}

static int run(int argc, char **argv)
{
	const char *path;
	struct mount_info mount;
	struct problem problem;
	json_t *result;
	int error;

	cli_next_option(&command_reload, argc, argv);
	path = cli_operands(&command_reload, argc, argv, "MOUNTPOINT")[0];
	if (mountpoint_find_enclosing(path, &mount, &problem) != 0)
		return cli_fail(&problem);
	error = control_request(&mount, "reload", json_object(), NULL, &result, &problem);
	if (error == -EINVAL) {
		log_error("%s", problem.text);
		log_info("the mount keeps its settings");
		return EXIT_USAGE;
	}
	if (error)
		return cli_fail(&problem);
	warn(result);
	json_decref(result);
	return EXIT_SUCCESS;
}

const struct command command_reload = {
	.name = "reload",
	.summary = "make a mount read its config file again",
	.usage = "MOUNTPOINT",
	.help = "Makes a mount read its config file again, as SIGHUP does. The flags that it was\n"
		"mounted with still win. A bad config is reported, and changes nothing.\n",
	.run = run,
};
