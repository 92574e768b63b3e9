#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include <larder/control.h>
#include <larder/mountpoint.h>

#include "cli.h"

static json_int_t number(const json_t *object, const char *field)
{
	return json_integer_value(json_object_get(object, field));
}

static int print_rows(const struct mount_info *mount, struct problem *problem)
{
	json_t *answer;
	int error = control_request(mount, "trace", json_object(), NULL, &answer, problem);

	if (!error)
		puts("time,id,size,reader,group,hit");
	while (!error) {
		const char *rows = json_string_value(json_object_get(answer, "rows"));
		json_int_t from = number(answer, "from"), to = number(answer, "to");
		bool written = rows && fputs(rows, stdout) >= 0;

		json_decref(answer);
		if (!written || from >= to)
			break;
		error = control_request(mount, "trace",
					json_pack("{s:I, s:I}", "from", from, "to", to), NULL,
					&answer, problem);
	}
	return error;
}

static int run(int argc, char **argv)
{
	struct mount_info mount;
	struct problem problem;

	cli_next_option(&command_trace, argc, argv);

	const char *path = cli_operands(&command_trace, argc, argv, "MOUNTPOINT")[0];

	if (mountpoint_find(path, &mount, &problem) < 0 || print_rows(&mount, &problem) < 0)
		return cli_fail(&problem);
	return EXIT_SUCCESS;
}

const struct command command_trace = {
	.name = "trace",
	.summary = "print a mount's recorded accesses",
	.usage = "MOUNTPOINT",
	.help = "Prints the accesses that a mount has recorded, oldest first, as CSV for 'larder "
		"sim'\n"
		"and 'larder mrc'. A file's id is its inode number in the mount.\n",
	.run = run,
};
