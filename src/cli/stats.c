#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <larder/base/escape.h>
#include <larder/base/log.h>
#include <larder/base/units.h>
#include <larder/control/control.h>
#include <larder/control/mountpoint.h>
#include <larder/control/probe.h>
#include <larder/daemon/metrics.h>

#include "cli.h"
#include "watch.h"

#define STATS_MAX     65536
#define WATCH_SECONDS 1
#define CLEAR_SCREEN  "\033[H\033[J"

enum {
	OPTION_JSON = OPTION_OWN,
	OPTION_PROMETHEUS,
	OPTION_WATCH
};

struct view {
	struct mount_info mount;
	bool json, prometheus, watching;
	struct watch watch;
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

	if (error == -EACCES || error == -ECONNREFUSED)
		return read_xattr(mount, stats, problem);
	return error;
}

static const char *word(const json_t *stats, const char *field)
{
	const char *value = json_string_value(json_object_get(stats, field));

	return value ? value : "unknown";
}

static void print_escaped(const char *bytes)
{
	char text[ESCAPED_SIZE(PATH_MAX)];

	fputs(escape_text(text, sizeof(text), bytes), stdout);
}

static void print_share(uint64_t part, uint64_t whole, const char *of_what)
{
	if (whole)
		printf(" (%.1f%%%s)", 100.0 * (double)part / (double)whole, of_what);
}

static void print_backing(const struct mount_info *mount, const json_t *stats)
{
	fputs("backing      ", stdout);
	print_escaped(mount->source);
	fputs(" (", stdout);
	print_escaped(word(stats, "backing_state"));
	fputs(")\n", stdout);
}

static void print_policy(const json_t *stats)
{
	fputs("policy       ", stdout);
	print_escaped(word(stats, "policy"));
	if (strcmp(word(stats, "policy"), word(stats, "active_policy")) != 0) {
		fputs(", now following ", stdout);
		print_escaped(word(stats, "active_policy"));
	}
	putchar('\n');
}

/* `field` counts one kind of guess, and begins the names of the fields for its outcomes. */
static void print_guesses(const json_t *stats, const char *label, const char *field)
{
	char used[64], wasted[64];

	(void)snprintf(used, sizeof(used), "%s_used", field);
	(void)snprintf(wasted, sizeof(wasted), "%s_wasted", field);
	if (control_number(stats, field))
		printf("%-12s %" PRIu64 " ahead (%" PRIu64 " used, %" PRIu64 " wasted)\n", label,
		       control_number(stats, field), control_number(stats, used),
		       control_number(stats, wasted));
}

static void print_counts(const json_t *stats)
{
	uint64_t cached = control_number(stats, "cached_bytes"),
		 capacity = control_number(stats, "capacity_bytes");
	uint64_t hits = control_number(stats, "hits"), misses = control_number(stats, "misses");
	uint64_t files = control_number(stats, "cached_files"),
		 cleanups = control_number(stats, "cleanups");

	printf("cached       %s of %s", units_size(cached).text, units_size(capacity).text);
	print_share(cached, capacity, "");
	printf(" in %" PRIu64 " file%s\n", files, units_plural(files));
	if (control_number(stats, "pinned_files"))
		printf("pinned       %s in %" PRIu64 " file%s\n",
		       units_size(control_number(stats, "pinned_bytes")).text,
		       control_number(stats, "pinned_files"),
		       units_plural(control_number(stats, "pinned_files")));
	printf("hits         %" PRIu64, hits);
	print_share(hits, hits + misses, " of opens");
	printf("\nmisses       %" PRIu64 "\n", misses);
	printf("fetched      %s\n", units_size(control_number(stats, "fetched_bytes")).text);
	printf("evictions    %" PRIu64 " (%" PRIu64 " clean-up%s)\n",
	       control_number(stats, "evictions"), cleanups, units_plural(cleanups));
	printf("prefetched   %" PRIu64 " file%s (%" PRIu64 " used, %s wasted)\n",
	       control_number(stats, "prefetch_issued"),
	       units_plural(control_number(stats, "prefetch_issued")),
	       control_number(stats, "prefetch_used"),
	       units_size(control_number(stats, "prefetch_wasted_bytes")).text);
	print_guesses(stats, "listed", "listings_ahead");
	print_guesses(stats, "revalidated", "revalidations_ahead");
	printf("passthrough  %" PRIu64 " open%s\n", control_number(stats, "passthrough_opens"),
	       units_plural(control_number(stats, "passthrough_opens")));
	if (control_number(stats, "script_errors"))
		printf("script       %" PRIu64 " error%s; see the log\n",
		       control_number(stats, "script_errors"),
		       units_plural(control_number(stats, "script_errors")));
}

static void print_write_back(const json_t *stats)
{
	uint64_t pending = control_number(stats, "pending_files"),
		 refused = control_number(stats, "refused_files");

	if (pending || strcmp(word(stats, "write_mode"), "back") == 0)
		printf("pending      %s in %" PRIu64 " file%s\n",
		       units_size(control_number(stats, "pending_bytes")).text, pending,
		       units_plural(pending));
	if (refused)
		printf("refused      %" PRIu64 " file%s; see 'larder pending'\n", refused,
		       units_plural(refused));
	if (control_number(stats, "conflicts"))
		printf("conflicts    %" PRIu64 "; see the log\n",
		       control_number(stats, "conflicts"));
}

static void print_partitions(const json_t *stats)
{
	const char *name;
	json_t *partition;

	json_object_foreach(json_object_get(stats, "partitions"), name, partition) {
		uint64_t hits = control_number(partition, "hits");
		uint64_t files = control_number(partition, "cached_files");

		fputs("partition    ", stdout);
		print_escaped(name);
		printf(": %s in %" PRIu64 " file%s, share %s, %" PRIu64 " hit%s",
		       units_size(control_number(partition, "cached_bytes")).text, files,
		       units_plural(files),
		       units_size(control_number(partition, "share_bytes")).text, hits,
		       units_plural(hits));
		print_share(hits, hits + control_number(partition, "misses"), "");
		putchar('\n');
	}
}

static void print_tier(const json_t *stats)
{
	const json_t *servers = json_object_get(stats, "tier_servers");

	if (servers)
		printf("from tier    %s\n", units_size(control_number(stats, "tier_bytes")).text);
	for (size_t i = 0; i < json_array_size(servers); i++) {
		const json_t *server = json_array_get(servers, i);

		fputs("tier server  ", stdout);
		print_escaped(word(server, "address"));
		fputs(" (", stdout);
		print_escaped(word(server, "state"));
		printf("): %s read, %s written\n",
		       units_size(control_number(server, "read_bytes")).text,
		       units_size(control_number(server, "written_bytes")).text);
	}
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

static bool can_redraw(void)
{
	const char *terminal = getenv("TERM");

	return isatty(STDOUT_FILENO) && !(terminal && strcmp(terminal, "dumb") == 0);
}

static void print_text(struct view *view, const json_t *stats)
{
	if (view->watching && (can_redraw() || view->watch.count))
		fputs(can_redraw() ? CLEAR_SCREEN : "\n", stdout);
	print_backing(&view->mount, stats);
	print_write_back(stats);
	print_counts(stats);
	print_policy(stats);
	print_partitions(stats);
	print_tier(stats);
	watch_add(&view->watch,
		  &(struct watch_sample){ clock_monotonic(), control_number(stats, "hits"),
					  control_number(stats, "misses"),
					  control_number(stats, "fetched_bytes"),
					  control_number(stats, "evictions") });
	watch_print(&view->watch);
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
	} else {
		print_text(view, stats);
	}
	json_decref(stats);
	return error ? problem_set(problem, error, "cannot get the metrics of %s: %s",
				   view->mount.point, strerror(-error))
		     : 0;
}

static bool is_still_mounted(const struct mount_info *mount)
{
	struct mount_info now;

	return mounts_find(mount->point, &now) == 0 && now.id == mount->id &&
	       now.device == mount->device;
}

/* Each view goes out in one piece, so that it does not flicker. */
static int keep_showing(struct view *view)
{
	static char buffer[16 * BUFSIZ];
	struct problem problem;

	setvbuf(stdout, buffer, _IOFBF, sizeof(buffer));
	while (is_still_mounted(&view->mount)) {
		if (show(view, &problem) < 0 && is_still_mounted(&view->mount))
			return cli_fail(&problem);
		if (fflush(stdout) != 0)
			return EXIT_FAILURE;
		sleep(WATCH_SECONDS);
	}
	log_info("%s was unmounted", view->mount.point);
	return EXIT_SUCCESS;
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
	.help = "Shows what is cached, and the hits and misses since the mount began.\n"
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
