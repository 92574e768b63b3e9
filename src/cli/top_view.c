#include "top_view.h"

#include <inttypes.h>
#include <string.h>

#include <larder/base/clock.h>
#include <larder/base/escape.h>
#include <larder/base/units.h>
#include <larder/base/util.h>
#include <larder/control/control.h>

#include "columns.h"

#define ROWS_IN_A_PIPE 20 /* of each table */
/* Waiting for less than this share of the time is not worth advice. */
#define NOTABLE_SHARE 20

enum table_kind {
	OF_PROCESSES,
	OF_FILES,
	TABLE_KINDS
};

enum column_kind {
	COLUMN_TIME,
	COLUMN_RUNNING,
	COLUMN_HITS,
	COLUMN_MISSES,
	COLUMN_METADATA,
	COLUMN_BYTES,
	COLUMN_READ,
	COLUMN_WRITTEN,
	COLUMN_ERRORS,
	COLUMN_CAUSE,
	COLUMN_KINDS
};

/* A column is shown on screens from `least` columns up to, if that is not 0, below `most`. */
static const struct column {
	const char *heading;
	int width; /* negative for text that starts at the left */
	int least[TABLE_KINDS], most[TABLE_KINDS];
} columns[COLUMN_KINDS] = {
	[COLUMN_TIME] = { "WAITED", 6, { 0, 0 }, { 0, 0 } },
	[COLUMN_RUNNING] = { "NOW", 3, { 56, 56 }, { 0, 0 } },
	[COLUMN_HITS] = { "HITS", 5, { 40, 40 }, { 0, 0 } },
	[COLUMN_MISSES] = { "MISSES", 6, { 32, 32 }, { 0, 0 } },
	[COLUMN_METADATA] = { "META", 5, { 72, 100 }, { 0, 0 } },
	[COLUMN_BYTES] = { "BYTES", 5, { 50, 50 }, { 80, 100 } },
	[COLUMN_READ] = { "READ", 5, { 80, 100 }, { 0, 0 } },
	[COLUMN_WRITTEN] = { "WRITTEN", 7, { 80, 100 }, { 0, 0 } },
	[COLUMN_ERRORS] = { "ERRORS", 6, { 100, 100 }, { 0, 0 } },
	[COLUMN_CAUSE] = { "WHY", -9, { 66, 66 }, { 0, 0 } },
};

static const char *const advice[CAUSES] = {
	[MISS_FIRST] = "files are read for the first time; 'larder warm' fetches ahead",
	[MISS_EVICTED] = "evicted files are read again; see 'larder advise' for a size",
	[MISS_CHANGED] = "files change on the backing mount, and are fetched again",
	[MISS_PARTIAL] = "files are only partly cached; 'larder warm' fetches the rest",
	[MISS_EXCLUDED] = "cache.include or cache.exclude keeps files out of the cache",
	[MISS_TOO_LARGE] = "files are too large; raise cache.size or cache.max_file_size",
	[MISS_NO_ROOM] = "files find no room; check the cache's disk and cache.min_free",
	[CAUSE_READS] = "open files wait for their bytes; 'larder warm' fetches ahead",
	[CAUSE_METADATA] = "names and attributes are looked up; if again, raise backing.ttl",
	[CAUSE_WRITES] = "changes wait for the backing mount; see write.mode",
};

/* At most five characters: "99999", "123k", "1.2M". */
static struct units_text brief(uint64_t amount, double base, uint64_t largest_plain)
{
	const char *prefix = base == 1000 ? "kMGTPE" : "KMGTPE";
	double scaled = (double)amount / base;
	struct units_text result;

	for (; scaled >= 999.5; prefix++)
		scaled /= base;
	if (amount <= largest_plain)
		(void)snprintf(result.text, sizeof(result.text), "%" PRIu64, amount);
	else
		(void)snprintf(result.text, sizeof(result.text), "%.*f%c", scaled < 9.95, scaled,
			       *prefix);
	return result;
}

static struct units_text brief_count(uint64_t count)
{
	return brief(count, 1000, 99999);
}

static struct units_text brief_size(uint64_t bytes)
{
	return brief(bytes, 1024, 999);
}

static struct units_text brief_time(int64_t time)
{
	double seconds = (double)time / SECOND;
	struct units_text result;

	if (seconds < 0.9995)
		(void)snprintf(result.text, sizeof(result.text), "%.*fms", seconds < 0.00995,
			       1000 * seconds);
	else if (seconds < 9999)
		(void)snprintf(result.text, sizeof(result.text), "%.*fs", seconds < 99.95, seconds);
	else
		(void)snprintf(result.text, sizeof(result.text), "%.0fh", seconds / 3600);
	return result;
}

static struct units_text cell_of(const struct row *row, enum column_kind kind)
{
	struct units_text cause;

	switch (kind) {
	case COLUMN_TIME:
		return brief_time(row->time);
	case COLUMN_RUNNING:
		return brief_count(MIN(row->running, 999));
	case COLUMN_HITS:
		return brief_count(row->sum.hits);
	case COLUMN_MISSES:
		return brief_count(row->misses);
	case COLUMN_METADATA:
		return brief_count(row->sum.metadata);
	case COLUMN_BYTES:
		return brief_size(row->sum.read_bytes + row->sum.written_bytes);
	case COLUMN_READ:
		return brief_size(row->sum.read_bytes);
	case COLUMN_WRITTEN:
		return brief_size(row->sum.written_bytes);
	case COLUMN_ERRORS:
		return brief_count(row->sum.errors);
	default:
		(void)snprintf(cause.text, sizeof(cause.text), "%s", cause_name(row->cause));
		return cause;
	}
}

/* With a NULL `row`, prints the headings. Returns the columns used. */
static int print_cells(FILE *out, int width, enum table_kind table, const struct row *row)
{
	int used = 0;

	for (enum column_kind kind = 0; kind < COLUMN_KINDS; kind++) {
		const struct column *column = &columns[kind];
		int most = column->most[table];

		if (width ? width < column->least[table] || (most && width >= most) : most)
			continue;
		used += fprintf(out, "%*s ", column->width,
				row ? cell_of(row, kind).text : column->heading);
	}
	return used;
}

static void print_row(FILE *out, int width, enum table_kind table, const struct row *row)
{
	char name[ESCAPED_SIZE(PATH_MAX)];
	int used = print_cells(out, width, table, row);

	escape_text(name, sizeof(name), *row->name ? row->name : "(removed)");
	if (table == OF_PROCESSES)
		fprintf(out, "%s[%" PRIu32 "]", name, row->pid);
	else
		columns_print_end(out, width ? width - used : INT32_MAX, name);
	fputc('\n', out);
}

static void print_table(FILE *out, int width, enum table_kind table, const struct rows *rows,
			int count)
{
	fputc('\n', out);
	print_cells(out, width, table, NULL);
	fputs(table == OF_PROCESSES ? "PROCESS\n" : "FILE\n", out);
	for (size_t i = 0; i < rows->count && (int)i < count; i++)
		print_row(out, width, table, rows->list[i]);
}

static void print_title(FILE *out, int width, const struct top_view *view)
{
	char point[ESCAPED_SIZE(PATH_MAX)], end[64];
	int length = snprintf(end, sizeof(end), ", the last %" PRId64 " s",
			      (view->span + SECOND / 2) / SECOND);

	length += fprintf(out, "mount    ");
	columns_print_end(out, width ? width - length : INT32_MAX,
			  escape_text(point, sizeof(point), view->mountpoint));
	fprintf(out, "%s\n", end);
}

static uint64_t rate_of(const struct top_view *view, const char *field)
{
	uint64_t now = control_number(view->stats, field);
	uint64_t before = view->former_stats ? control_number(view->former_stats, field) : now;

	return (uint64_t)((double)(now - MIN(before, now)) * SECOND /
				  (double)MAX(view->interval, 1) +
			  0.5);
}

static void print_mount(FILE *out, int width, const struct top_view *view)
{
	const char *health = json_string_value(json_object_get(view->stats, "health"));

	if (!health)
		return;
	columns_print_wrapped(out, width, "health   ", health);
	fprintf(out, "backing  %" PRIu64 " in flight, %s calls/s, %s/s in, %s/s out\n",
		control_number(view->stats, "backing_in_flight"),
		brief_count(rate_of(view, "backing_calls")).text,
		units_size(rate_of(view, "fetched_bytes")).text,
		units_size(rate_of(view, "written_bytes")).text);
}

static void print_opens(FILE *out, const struct row *all)
{
	const char *separator = ": ";

	fprintf(out, "opens    %" PRIu64 " hit%s, %" PRIu64 " miss%s", all->sum.hits,
		units_plural(all->sum.hits), all->misses, all->misses == 1 ? "" : "es");
	for (enum miss_reason reason = MISS_FIRST; reason < MISS_REASONS; reason++) {
		if (!all->sum.misses[reason])
			continue;
		fprintf(out, "%s%" PRIu64 " %s", separator, all->sum.misses[reason],
			miss_reason_name(reason));
		separator = ", ";
	}
	fputc('\n', out);
}

/* Names the causes that took a hundredth of the time or more, the largest first. */
static void print_causes(FILE *out, const struct row *all)
{
	struct amounts left = all->sum;

	for (const char *separator = ": ";; separator = ", ") {
		enum cause most = CAUSE_CACHE;

		for (enum cause cause = 0; cause < CAUSES; cause++)
			if (left.time[cause] > left.time[most])
				most = cause;
		if (left.time[most] <= all->time / 100)
			return;
		fprintf(out, "%s%.0f%% %s", separator,
			100 * (double)left.time[most] / (double)all->time, cause_name(most));
		left.time[most] = 0;
	}
}

static void print_waiting(FILE *out, int width, const struct top_view *view)
{
	const struct row *all = view->tally->all;
	uint64_t lost = 0;

	fprintf(out, "waited   %s", brief_time(all->time).text);
	print_causes(out, all);
	fputc('\n', out);
	if (advice[all->cause] && all->sum.time[all->cause] > view->span / NOTABLE_SHARE)
		columns_print_wrapped(out, width, "mostly   ", advice[all->cause]);
	for (size_t step = 0; step < TALLY_STEPS; step++)
		lost += view->tally->lost[step];
	if (lost)
		fprintf(out, "lost     %" PRIu64 " request%s came too fast to be counted\n", lost,
			units_plural(lost));
}

void top_view_draw(const struct top_view *view, struct screen *screen)
{
	const struct tally *tally = view->tally;
	FILE *out = screen_begin(screen);
	int width = screen->columns, processes = ROWS_IN_A_PIPE, files = ROWS_IN_A_PIPE;

	if (!out)
		return;
	print_title(out, width, view);
	print_mount(out, width, view);
	print_opens(out, tally->all);
	print_waiting(out, width, view);
	if (screen->redraws) {
		/* Each table has a blank line and its headings. */
		int room = screen_rows_left(screen) - 2 * TABLE_KINDS;

		processes = MAX(MAX(room / 3, room - (int)tally->files.count), 1);
		files = room;
	}
	print_table(out, width, OF_PROCESSES, &tally->processes, processes);
	print_table(out, width, OF_FILES, &tally->files, files);
	screen_show(screen, 0);
}
