/* The sections on what happened. None is written for an empty history. */
#include "private.h"

#include <math.h>
#include <time.h>

#include <larder/base/clock.h>

#define BARS	    60
#define FAN_COLUMNS 240
#define FAN_ROWS    80
#define FANS_LISTED 8
#define DAY	    86400.0
#define FIRST_DATE  (3650 * DAY) /* earlier times count from the start of a trace */

/* In seconds. Its length is 0 for a trace without times. */
struct span {
	double start, length;
};

static double seconds_of(int64_t time)
{
	return (double)time / SECOND;
}

static struct span span_of(const struct trace *trace)
{
	int64_t first = INT64_MAX, last = INT64_MIN;

	for (size_t i = 0; i < trace->count; i++) {
		first = MIN(first, trace->requests[i].time);
		last = MAX(last, trace->requests[i].time);
	}
	return (struct span){ seconds_of(first), seconds_of(last) - seconds_of(first) };
}

static bool has_dates(struct span span)
{
	return span.start >= FIRST_DATE && span.length > 0;
}

static struct units_text date_of(double seconds, const char *format)
{
	struct units_text result = { 0 };
	time_t time = (time_t)seconds;
	struct tm fields;

#pragma GCC diagnostic ignored "-Wformat-nonliteral"
	if (localtime_r(&time, &fields))
		strftime(result.text, sizeof(result.text), format, &fields);
	return result;
}

static struct units_text moment_of(struct span span, double seconds)
{
	if (has_dates(span) && span.length >= 10)
		return date_of(seconds, span.length < DAY ? "%T" : "%b %-d %R");
	return seconds > span.start ? text_duration(seconds - span.start)
				    : (struct units_text){ "0" };
}

/* A round number a little above, of which half is whole. */
static uint64_t round_top(uint64_t value)
{
	uint64_t step = 2;

	while (value > 25 * step)
		step *= 10;
	return round_up(MAX(value, 1), step);
}

static void draw_counts(uint64_t top, FILE *page)
{
	for (int half = 0; half <= 2; half++) {
		uint64_t count = top / 2 * half;
		struct units_text label = text_count(count);

		if (top >= 100000 && count)
			snprintf(label.text, sizeof(label.text), "%g%c",
				 (double)count / (top >= 2000000 ? 1e6 : 1e3),
				 top >= 2000000 ? 'M' : 'k');
		chart_level(page, half / 2.0, label.text);
	}
}

struct bars {
	uint64_t hits[BARS], all[BARS];
	uint64_t total_hits, tallest;
	size_t count;
};

static void fill_bars(const struct report *report, struct span span, struct bars *bars)
{
	const struct trace *trace = report->trace;

	*bars = (struct bars){ .count = MIN(BARS, trace->count) };
	for (size_t i = 0; i < trace->count; i++) {
		double since = seconds_of(trace->requests[i].time) - span.start;
		size_t bar = span.length > 0 ? (size_t)(since / span.length * (double)bars->count)
					     : i * bars->count / trace->count;

		bar = MIN(bar, bars->count - 1);
		bars->hits[bar] += was_hit(report, i);
		bars->total_hits += was_hit(report, i);
		bars->all[bar]++;
		bars->tallest = MAX(bars->tallest, bars->all[bar]);
	}
}

static void draw_bars(const struct bars *bars, FILE *page)
{
	uint64_t top = round_top(bars->tallest);
	double width = 1 / (double)bars->count;

	draw_counts(top, page);
	for (size_t i = 0; i < bars->count; i++) {
		double x = ((double)i + 0.1) * width, hits = (double)bars->hits[i] / (double)top;
		double misses = (double)(bars->all[i] - bars->hits[i]) / (double)top;

		chart_box(page, x, 0, 0.8 * width, misses, "orange");
		chart_box(page, x, misses, 0.8 * width, hits, "blue");
	}
}

void section_time(const struct report *report, FILE *page)
{
	size_t opens = report->trace->count;
	struct span span = span_of(report->trace);
	char hits[64], misses[64];
	struct bars bars;

	fill_bars(report, span, &bars);
	snprintf(hits, sizeof(hits), "%s hit%s", text_count(bars.total_hits).text,
		 units_plural(bars.total_hits));
	snprintf(misses, sizeof(misses), "%s %s", text_count(opens - bars.total_hits).text,
		 opens - bars.total_hits == 1 ? "miss" : "misses");
	chart_legend(page, "blue", hits, "orange", misses);
	chart_begin(page, "Hits and misses over time");
	draw_bars(&bars, page);
	for (int half = 0; half <= 2; half++)
		chart_tick(page, half / 2.0,
			   span.length > 0
				   ? moment_of(span, span.start + span.length * half / 2).text
				   : text_count(opens * half / 2).text);
	chart_end(page);
	fprintf(page, "<p class=\"note\">%s ",
		report->is_mount ? "As the mount recorded them."
				 : "Simulated at the present size, from an empty cache.");
	if (span.length > 0)
		fprintf(page, "Each bar is %s",
			text_duration(span.length / (double)bars.count).text);
	else
		fputs("No time passes in this history, so the bars count opens", page);
	if (has_dates(span))
		fprintf(page, ", and the first starts at %s", date_of(span.start, "%F %T %z").text);
	fputs(".</p>\n", page);
}

/* A grid rather than a dot for each open, which keeps the page small. */
static void draw_opens(const struct timeline *timeline, FILE *page)
{
	uint64_t start = timeline_start(timeline), end = timeline_end(timeline), files = 1, top;
	bool cells[FAN_ROWS][FAN_COLUMNS + 1] = { 0 };

	for (uint64_t at = start; at < end; at++)
		files = MAX(files, timeline_at(timeline, at)->number);
	top = round_top(files);
	for (uint64_t at = start; at < end; at++)
		cells[(top - timeline_at(timeline, at)->number) * FAN_ROWS / top]
		     [(at - start) * FAN_COLUMNS / (end - start)] = true;
	draw_counts(top, page);
	chart_path_begin(page, FAN_COLUMNS, FAN_ROWS, "blue");
	for (int row = 0; row < FAN_ROWS; row++) {
		for (int column = 0; column < FAN_COLUMNS; column++) {
			int from = column;

			while (cells[row][column])
				column++;
			if (column > from)
				fprintf(page, "M%d %dH%dv1H%dz", from, row, column, from);
		}
	}
	chart_path_end(page);
}

static void list_fans(const struct report *report, uint64_t earlier_opens, FILE *page)
{
	const struct fans *fans = &report->fans;
	struct span span = span_of(report->trace);

	fprintf(page,
		"<table>\n<tr><th>%s</th><th>%s</th><th>opens</th><th>files</th>"
		"<th>size</th></tr>\n",
		fans->count > FANS_LISTED ? "the latest fans" : "fan",
		span.length > 0 ? "began" : "first open");
	for (size_t i = fans->count - MIN(fans->count, FANS_LISTED); i < fans->count; i++) {
		const struct fan *fan = &fans->list[i];

		fprintf(page, "<tr><td>%zu</td><td>%s</td><td>%s</td><td>%s</td><td>%s</td></tr>\n",
			i + 1,
			span.length > 0 ? moment_of(span, seconds_of(fan->first_time)).text
					: text_count(earlier_opens + fan->start + 1).text,
			text_count(fan->end - fan->start).text, text_count(fan->files).text,
			units_size(fan->bytes).text);
	}
	fputs("</table>\n", page);
}

void section_fans(const struct report *report, FILE *page)
{
	const struct fans *fans = &report->fans;
	uint64_t opens = timeline_end(report->timeline), earlier = report->trace->count - opens;

	fputs("<p>A fan is a set of files that is worked on for a while, and then left. ", page);
	if (fans->count > 1)
		fprintf(page, "There are %s%zu, and every other one is shaded.</p>\n",
			fans->count == FANS_MAX ? "at least " : "", fans->count);
	else
		fputs("Here the work never moves on from one set to another.</p>\n", page);
	chart_begin(page, "Which files were opened when");
	for (size_t i = 1; i < fans->count; i += 2)
		chart_box(page, (double)fans->list[i].start / (double)opens, 0,
			  (double)(fans->list[i].end - fans->list[i].start) / (double)opens, 1,
			  "band");
	draw_opens(report->timeline, page);
	for (int half = 0; half <= 2; half++)
		chart_tick(page, half / 2.0, text_count(earlier + opens * half / 2).text);
	chart_end(page);
	fprintf(page,
		"<p class=\"note\">Across: the %sopens, in order. Up: the files, in the order of "
		"their first open.</p>\n",
		earlier ? "latest " : "");
	if (fans->count > 1)
		list_fans(report, earlier, page);
}

static void write_file(const struct report *report, const struct report_file *file, FILE *page)
{
	fputs("<tr><td class=\"name\">", page);
	if (*file->name)
		text_write(page, file->name);
	else if (report->is_mount)
		fputs("<small>a file that is gone</small>", page);
	else
		fprintf(page, "<small>file %s, by first open</small>", text_count(file->key).text);
	fprintf(page, "</td><td>%s</td><td class=\"wide\">%s</td><td>%s</td><td>%s</td></tr>\n",
		units_size(file->size).text, text_count(file->opens).text,
		text_count(file->misses).text, text_duration(file->wait).text);
}

void section_files(const struct report *report, FILE *page)
{
	double listed = 0;

	if (!report->file_count) {
		fputs("<p>No open has had to wait.</p>\n", page);
		return;
	}
	fputs("<table>\n<tr><th>file</th><th>size</th><th class=\"wide\">opens</th><th>misses</th>"
	      "<th>waiting</th></tr>\n",
	      page);
	for (size_t i = 0; i < report->file_count; i++) {
		write_file(report, &report->files[i], page);
		listed += report->files[i].wait;
	}
	fprintf(page,
		"</table>\n<p class=\"note\">These make up %s of %s in all. That is an estimate: "
		"each miss waits %s, and then for the whole file at %s/s.</p>\n",
		text_percent(listed / report->wait).text, text_duration(report->wait).text,
		text_duration(seconds_of(report->link.latency)).text,
		units_size((uint64_t)report->link.bytes_per_second).text);
}
