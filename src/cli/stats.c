#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <larder/base/log.h>
#include <larder/control/control.h>
#include <larder/control/mountpoint.h>
#include <larder/control/probe.h>
#include <larder/daemon/metrics.h>

#include "cli.h"
#include "stats_text.h"
#include "watch.h"

#define STATS_MAX      65536
#define WATCH_INTERVAL SECOND

enum {
	OPTION_JSON = OPTION_OWN,
	OPTION_PROMETHEUS,
	OPTION_WATCH
};

struct view {
	struct mount_info mount;
	bool json, prometheus, watching;
	struct watch watch;
	struct screen screen;
};

static int get_xattr(const char *path, void *data, size_t size)
{
	ssize_t length = getxattr(path, "user.larder.stats", data, size);

	return length < 0 ? -errno : (int)length;
}

static int read_xattr(const struct mount_info *mount, json_t **stats, struct problem *problem)
{
	char text[STATS_MAX] = "";
	int length = probe_run(get_xattr, mount->point, text, sizeof(text), PROBE_TIMEOUT);

	if (length < 0)
		return problem_set(problem, length, "cannot read the stats of %s: %s%s",
				   mount->point, strerror(-length),
				   length == -EACCES ? "; only those who may enter it can" : "");
	*stats = json_loadb(text, (size_t)length, 0, NULL);
	if (!*stats)
		return problem_set(problem, -EBADMSG, "the stats of %s are not JSON", mount->point);
	return 0;
}

/* The socket lets root into any mount, and the xattr serves whoever else may enter. */
static int fetch(const struct mount_info *mount, json_t **stats, struct problem *problem)
{
	int error = control_request(mount, "stats", json_object(), NULL, stats, problem);

	if (error == -EACCES || error == -ECONNREFUSED || error == -EUSERS ||
	    (error == -ECONNRESET && geteuid() != mountpoint_owner(mount)))
		return read_xattr(mount, stats, problem);
	return error;
}

static int print_from_file(int file)
{
	char block[BUFSIZ];
	ssize_t count;

	for (off_t offset = 0; (count = pread(file, block, sizeof(block), offset)) > 0;
	     offset += count)
		fwrite(block, 1, (size_t)count, stdout);
	return count < 0 ? -errno : 0;
}

/* A user who cannot reach the daemon gets the metrics that can be made from the stats. */
static int print_metrics(const struct mount_info *mount, const json_t *stats)
{
	int file = memfd_create("larder-metrics", MFD_CLOEXEC);
	struct problem problem;
	json_t *result = NULL;
	int error = file < 0 ? -errno
			     : control_request_with_file(mount, "metrics", json_object(), file,
							 NULL, &result, &problem);

	if (!error)
		error = print_from_file(file);
	json_decref(result);
	if (file >= 0)
		close(file);
	if (error != -EACCES && error != -ECONNREFUSED)
		return error;

	char *text = metrics_render(mount->point, stats, NULL);

	if (!text)
		return -ENOMEM;
	fputs(text, stdout);
	free(text);
	return 0;
}

static int show(struct view *view, struct problem *problem)
{
	json_t *stats = NULL;
	int error = fetch(&view->mount, &stats, problem);

	if (error)
		return error;
	if (view->json) {
		json_dumpf(stats, stdout, JSON_COMPACT | JSON_ENSURE_ASCII);
		putchar('\n');
	} else if (view->prometheus) {
		error = print_metrics(&view->mount, stats);
	} else if (view->watching) {
		watch_add(&view->watch, stats);
		watch_draw(&view->watch, &view->screen, &view->mount);
	} else {
		stats_text_print(stdout, 0, &view->mount, stats);
	}
	json_decref(stats);
	return error ? problem_set(problem, error, "cannot get the metrics of %s: %s",
				   view->mount.point, strerror(-error))
		     : 0;
}

static void await_next_view(struct view *view)
{
	int64_t deadline = clock_monotonic() + WATCH_INTERVAL;

	while (screen_wait(&view->screen, -1, deadline) == SCREEN_RESIZED)
		watch_draw(&view->watch, &view->screen, &view->mount);
}

static int keep_showing(struct view *view)
{
	struct problem problem;
	int error = 0;

	screen_open(&view->screen, false);
	while (!error && mountpoint_is_mounted(&view->mount)) {
		if (show(view, &problem) < 0 && mountpoint_is_mounted(&view->mount))
			error = cli_fail(&problem);
		else if (fflush(stdout) != 0)
			error = EXIT_FAILURE;
		else
			await_next_view(view);
	}
	screen_close(&view->screen);
	watch_finish(&view->watch);
	if (!error)
		log_info("%s was unmounted", view->mount.point);
	return error;
}

static int run(int argc, char **argv)
{
	struct view view = { .json = false };
	struct problem problem;

	for (int option; (option = cli_next_option(&command_stats, argc, argv)) != -1;) {
		view.json |= option == OPTION_JSON;
		view.prometheus |= option == OPTION_PROMETHEUS;
		view.watching |= option == OPTION_WATCH;
	}
	if (view.json && view.prometheus)
		cli_usage_error(&command_stats, "give --json or --prometheus, not both");

	const char *path = cli_operands(&command_stats, argc, argv, "MOUNTPOINT")[0];

	if (mountpoint_find_enclosing(path, &view.mount, &problem) != 0)
		return cli_fail(&problem);
	if (view.watching)
		return keep_showing(&view);
	return show(&view, &problem) < 0 ? cli_fail(&problem) : EXIT_SUCCESS;
}

const struct command command_stats = {
	.name = "stats",
	.summary = "show how a mount is doing",
	.usage = "[--json | --prometheus] [--watch] MOUNTPOINT",
	.help = "Shows whether the mount is in good health, what is cached, and the hits, misses\n"
		"and calls on the backing mount since the mount began.\n"
		"\n"
		"      --json        print one JSON object, the same as the xattr "
		"user.larder.stats\n"
		"      --prometheus  print metrics for Prometheus\n"
		"      --watch       show them anew each second\n",
	.options = (const struct option[]){ { "json", no_argument, NULL, OPTION_JSON },
					    { "prometheus", no_argument, NULL, OPTION_PROMETHEUS },
					    { "watch", no_argument, NULL, OPTION_WATCH },
					    { 0 } },
	.run = run,
};
