#include "stats_text.h"

#include <inttypes.h>
#include <string.h>

#include <larder/base/clock.h>
#include <larder/base/escape.h>
#include <larder/base/units.h>
#include <larder/control/control.h>

#include "columns.h"

#define LABEL_WIDTH 13

static const char *word(const json_t *stats, const char *field)
{
	const char *value = json_string_value(json_object_get(stats, field));

	return value ? value : "unknown";
}

static void print_escaped(FILE *out, const char *bytes)
{
	char text[ESCAPED_SIZE(PATH_MAX)];

	fputs(escape_text(text, sizeof(text), bytes), out);
}

/* `path` is escaped already. */
static void print_path(FILE *out, int width, const char *label, const char *path, const char *end)
{
	fprintf(out, "%-*s", LABEL_WIDTH, label);
	if (width)
		columns_print_end(out, width - LABEL_WIDTH - (int)strlen(end), path);
	else
		fputs(path, out);
	fprintf(out, "%s\n", end);
}

static void print_backing(FILE *out, int width, const struct mount_info *mount, const json_t *stats)
{
	char source[ESCAPED_SIZE(PATH_MAX)], state[32];

	(void)snprintf(state, sizeof(state), " (%s)", word(stats, "backing_state"));
	print_path(out, width, "backing", escape_text(source, sizeof(source), mount->source),
		   state);
}

/* A daemon of the first release tells none of this. */
static void print_daemon(FILE *out, int width, const json_t *stats)
{
	uint64_t restarts = control_number(stats, "restarts");
	uint64_t minutes = control_number(stats, "uptime_seconds") / 60;

	if (!json_object_get(stats, "pid"))
		return;
	print_path(out, width, "directory", word(stats, "cache_dir"), "");
	fprintf(out, "daemon       pid %" PRIu64 ", up ", control_number(stats, "pid"));
	if (minutes >= 60)
		fprintf(out, "%" PRIu64 " h ", minutes / 60);
	if (minutes)
		fprintf(out, "%" PRIu64 " min", minutes % 60);
	else
		fprintf(out, "%" PRIu64 " s", control_number(stats, "uptime_seconds"));
	if (restarts)
		fprintf(out, ", %" PRIu64 " restart%s", restarts, units_plural(restarts));
	fputc('\n', out);
}

static void print_share(FILE *out, uint64_t part, uint64_t whole, const char *of_what)
{
	if (whole)
		fprintf(out, " (%.1f%%%s)", 100.0 * (double)part / (double)whole, of_what);
}

static void print_policy(FILE *out, const json_t *stats)
{
	fputs("policy       ", out);
	print_escaped(out, word(stats, "policy"));
	if (strcmp(word(stats, "policy"), word(stats, "active_policy")) != 0) {
		fputs(", now following ", out);
		print_escaped(out, word(stats, "active_policy"));
	}
	fputc('\n', out);
}

/* `field` counts one kind of guess, and begins the names of the fields for its outcomes. */
static void print_guesses(FILE *out, const json_t *stats, const char *label, const char *field)
{
	char used[64], wasted[64];

	(void)snprintf(used, sizeof(used), "%s_used", field);
	(void)snprintf(wasted, sizeof(wasted), "%s_wasted", field);
	if (control_number(stats, field))
		fprintf(out, "%-12s %" PRIu64 " ahead (%" PRIu64 " used, %" PRIu64 " wasted)\n",
			label, control_number(stats, field), control_number(stats, used),
			control_number(stats, wasted));
}

static void print_contents(FILE *out, const json_t *stats)
{
	uint64_t cached = control_number(stats, "cached_bytes"),
		 capacity = control_number(stats, "capacity_bytes");
	uint64_t files = control_number(stats, "cached_files"),
		 pinned = control_number(stats, "pinned_files");

	fprintf(out, "cached       %s of %s", units_size(cached).text, units_size(capacity).text);
	print_share(out, cached, capacity, "");
	fprintf(out, " in %" PRIu64 " file%s\n", files, units_plural(files));
	if (pinned)
		fprintf(out, "pinned       %s in %" PRIu64 " file%s\n",
			units_size(control_number(stats, "pinned_bytes")).text, pinned,
			units_plural(pinned));
}

static void print_opens(FILE *out, int width, const json_t *stats)
{
	uint64_t hits = control_number(stats, "hits"), misses = control_number(stats, "misses");
	char reasons[512] = "";
	const char *reason;
	json_t *count;

	fprintf(out, "hits         %" PRIu64, hits);
	print_share(out, hits, hits + misses, " of opens");
	fprintf(out, "\nmisses       %" PRIu64 "\n", misses);
	json_object_foreach(json_object_get(stats, "miss_reasons"), reason, count) {
		size_t used = strlen(reasons);

		if (json_integer_value(count))
			(void)snprintf(reasons + used, sizeof(reasons) - used, "%s%lld %s",
				       used ? ", " : "", json_integer_value(count), reason);
	}
	if (*reasons)
		columns_print_wrapped(out, width, "reasons      ", reasons);
}

static void print_traffic(FILE *out, const json_t *stats)
{
	uint64_t errors = control_number(stats, "backing_errors");

	fprintf(out, "fetched      %s\n", units_size(control_number(stats, "fetched_bytes")).text);
	if (!json_object_get(stats, "backing_calls"))
		return;
	fprintf(out, "written      %s\n", units_size(control_number(stats, "written_bytes")).text);
	fprintf(out,
		"calls        %" PRIu64 " (%" PRIu64 " for metadata), %" PRIu64
		" in flight, %" PRIu64 " error%s\n",
		control_number(stats, "backing_calls"),
		control_number(stats, "backing_metadata_calls"),
		control_number(stats, "backing_in_flight"), errors, units_plural(errors));
}

static void print_background(FILE *out, const json_t *stats)
{
	uint64_t cleanups = control_number(stats, "cleanups"),
		 prefetched = control_number(stats, "prefetch_issued"),
		 passed = control_number(stats, "passthrough_opens"),
		 errors = control_number(stats, "script_errors");

	fprintf(out, "evictions    %" PRIu64 " (%" PRIu64 " clean-up%s)\n",
		control_number(stats, "evictions"), cleanups, units_plural(cleanups));
	fprintf(out, "prefetched   %" PRIu64 " file%s (%" PRIu64 " used, %s wasted)\n", prefetched,
		units_plural(prefetched), control_number(stats, "prefetch_used"),
		units_size(control_number(stats, "prefetch_wasted_bytes")).text);
	print_guesses(out, stats, "listed", "listings_ahead");
	print_guesses(out, stats, "revalidated", "revalidations_ahead");
	fprintf(out, "passthrough  %" PRIu64 " open%s\n", passed, units_plural(passed));
	if (errors)
		fprintf(out, "script       %" PRIu64 " error%s; see the log\n", errors,
			units_plural(errors));
}

static void print_write_back(FILE *out, const json_t *stats)
{
	uint64_t pending = control_number(stats, "pending_files"),
		 refused = control_number(stats, "refused_files");

	if (pending || strcmp(word(stats, "write_mode"), "back") == 0)
		fprintf(out, "pending      %s in %" PRIu64 " file%s\n",
			units_size(control_number(stats, "pending_bytes")).text, pending,
			units_plural(pending));
	if (refused)
		fprintf(out, "refused      %" PRIu64 " file%s; see 'larder pending'\n", refused,
			units_plural(refused));
	if (control_number(stats, "conflicts"))
		fprintf(out, "conflicts    %" PRIu64 "; see the log\n",
			control_number(stats, "conflicts"));
}

static void print_partitions(FILE *out, const json_t *stats)
{
	const char *name;
	json_t *partition;

	json_object_foreach(json_object_get(stats, "partitions"), name, partition) {
		uint64_t hits = control_number(partition, "hits");
		uint64_t files = control_number(partition, "cached_files");

		fputs("partition    ", out);
		print_escaped(out, name);
		fprintf(out, ": %s in %" PRIu64 " file%s, share %s, %" PRIu64 " hit%s",
			units_size(control_number(partition, "cached_bytes")).text, files,
			units_plural(files),
			units_size(control_number(partition, "share_bytes")).text, hits,
			units_plural(hits));
		print_share(out, hits, hits + control_number(partition, "misses"), "");
		fputc('\n', out);
	}
}

static void print_tier(FILE *out, const json_t *stats)
{
	const json_t *servers = json_object_get(stats, "tier_servers");

	if (servers)
		fprintf(out, "from tier    %s\n",
			units_size(control_number(stats, "tier_bytes")).text);
	for (size_t i = 0; i < json_array_size(servers); i++) {
		const json_t *server = json_array_get(servers, i);

		fputs("tier server  ", out);
		print_escaped(out, word(server, "address"));
		fputs(" (", out);
		print_escaped(out, word(server, "state"));
		fprintf(out, "): %s read, %s written\n",
			units_size(control_number(server, "read_bytes")).text,
			units_size(control_number(server, "written_bytes")).text);
	}
}

void stats_text_print(FILE *out, int width, const struct mount_info *mount, const json_t *stats)
{
	columns_print_wrapped(out, width, "health       ", word(stats, "health"));
	print_backing(out, width, mount, stats);
	print_write_back(out, stats);
	print_contents(out, stats);
	print_opens(out, width, stats);
	print_traffic(out, stats);
	print_background(out, stats);
	print_policy(out, stats);
	print_partitions(out, stats);
	print_tier(out, stats);
	print_daemon(out, width, stats);
}
