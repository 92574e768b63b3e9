#include <errno.h>
#include <stdlib.h>

#include <larder/base/clock.h>
#include <larder/base/log.h>
#include <larder/base/units.h>
#include <larder/base/util.h>
#include <larder/control/mountpoint.h>

#include "cli.h"
#include "feed.h"
#include "top_view.h"

#define DRAW_INTERVAL  SECOND
#define DEFAULT_WINDOW (10 * SECOND)

enum {
	OPTION_ONCE = OPTION_OWN,
	OPTION_WINDOW
};

struct top {
	struct mount_info mount;
	int64_t window;
	bool once;

	struct feed feed;
	struct tally tally;
	struct screen screen;
	int64_t began, next_step; /* by clock_monotonic(), as is `sampled` */
	json_t *stats, *former_stats;
	int64_t sampled, interval;
};

/* A guest who may not read the mount's root gets no stats, but still the tables. */
static void sample_stats(struct top *top)
{
	int64_t now = clock_monotonic();
	struct problem unused;

	json_decref(top->former_stats);
	top->former_stats = top->stats;
	top->stats = NULL;
	control_request(&top->mount, "stats", json_object(), NULL, &top->stats, &unused);
	top->interval = now - top->sampled;
	top->sampled = now;
}

static void draw(struct top *top)
{
	const struct top_view view = {
		.mountpoint = top->mount.point,
		.tally = &top->tally,
		.span = MIN(clock_monotonic() - top->began, top->window),
		.stats = top->stats,
		.former_stats = top->former_stats,
		.interval = top->interval,
	};

	tally_rank(&top->tally);
	top_view_draw(&view, &top->screen);
}

/* Takes lines until `deadline`. Returns -ECANCELED if the user has had enough. */
static int gather(struct top *top, int64_t deadline, struct problem *problem)
{
	int error = 0;

	while (!error) {
		enum screen_event event = screen_wait(&top->screen, top->feed.control.fd, deadline);

		if (event == SCREEN_DUE)
			break;
		if (event == SCREEN_RESIZED && !top->once)
			draw(top);
		else if (event == SCREEN_READABLE)
			error = feed_read(&top->feed, problem);
		else if (event == SCREEN_QUIT)
			error = -ECANCELED;
	}
	return error;
}

static void move_window(struct top *top)
{
	for (; top->next_step <= clock_monotonic(); top->next_step += top->window / TALLY_STEPS)
		tally_advance(&top->tally);
}

static int keep_drawing(struct top *top, struct problem *problem)
{
	int error = 0;

	if (top->screen.redraws)
		draw(top);
	while (!ferror(stdout) && !(error = gather(top, top->sampled + DRAW_INTERVAL, problem))) {
		sample_stats(top);
		draw(top);
		move_window(top);
	}
	return error;
}

static int draw_once(struct top *top, struct problem *problem)
{
	int error = gather(top, top->began + top->window, problem);

	if (error && error != -ENODEV)
		return error;
	if (!error)
		sample_stats(top);
	top->screen.redraws = false;
	draw(top);
	return error;
}

static int show(struct top *top, struct problem *problem)
{
	sample_stats(top);
	top->began = top->sampled;
	top->next_step = top->began + top->window / TALLY_STEPS;
	screen_open(&top->screen, !top->once);

	int error = top->once ? draw_once(top, problem) : keep_drawing(top, problem);

	screen_close(&top->screen);
	json_decref(top->stats);
	json_decref(top->former_stats);
	return error == -ECANCELED ? 0 : error;
}

static void read_options(struct top *top, int argc, char **argv)
{
	for (int option; (option = cli_next_option(&command_top, argc, argv)) != -1;) {
		top->once |= option == OPTION_ONCE;
		if (option == OPTION_WINDOW &&
		    (units_parse_time(optarg, &top->window) < 0 || top->window < SECOND))
			cli_usage_error(&command_top,
					"'%s' is not valid for --window; expected a time of 1s or "
					"more, such as 30s or 5m",
					optarg);
	}
}

static int run(int argc, char **argv)
{
	struct top top = { .window = DEFAULT_WINDOW };
	struct problem problem = { "out of memory" };

	read_options(&top, argc, argv);

	const char *path = cli_operands(&command_top, argc, argv, "MOUNTPOINT")[0];

	if (mountpoint_find_enclosing(path, &top.mount, &problem) != 0)
		return cli_fail(&problem);
	top.feed = (struct feed){ &top.mount, true, tally_add, &top.tally, .control.fd = -1 };

	int error = tally_init(&top.tally, top.window)
			    ?: feed_open(&top.feed, &problem) ?: show(&top, &problem);

	feed_close(&top.feed);
	tally_finish(&top.tally);
	if (error == -ENODEV)
		log_info("%s was unmounted", top.mount.point);
	return error && error != -ENODEV ? cli_fail(&problem) : EXIT_SUCCESS;
}

const struct command command_top = {
	.name = "top",
	.summary = "show which processes and files wait, and why",
	.usage = "[--window TIME] [--once] MOUNTPOINT",
	.help = "Shows, anew each second, the processes and the files that have waited longest:\n"
		"their hits, misses and bytes, their calls in flight, and why they waited.\n"
		"q ends it.\n"
		"\n"
		"      --window TIME  count the last TIME, instead of the last 10 seconds\n"
		"      --once         watch for one window, print one view, and end\n",
	.options = (const struct option[]){ { "once", no_argument, NULL, OPTION_ONCE },
					    { "window", required_argument, NULL, OPTION_WINDOW },
					    { 0 } },
	.run = run,
};
