#include "watch.h"

#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/clock.h>
#include <larder/base/units.h>
#include <larder/base/util.h>
#include <larder/control/control.h>

#include "stats_text.h"

/* The label, the rate, the chart's two sides, and a last column that stays empty. */
#define COLUMNS_BESIDE_CHART 30
#define SECONDS_IN_A_PIPE    40
#define LINES_OF_CHARTS	     (2 + WATCH_CHARTS)

static const struct {
	const char *label, *field;
	bool of_bytes;
} charts[WATCH_CHARTS] = {
	{ "hits", "hits", false },
	{ "misses", "misses", false },
	{ "fetched", "fetched_bytes", true },
	{ "written", "written_bytes", true },
	{ "calls", "backing_calls", false },
	{ "evictions", "evictions", false },
};

void watch_add(struct watch *watch, json_t *stats)
{
	struct watch_sample sample = { .time = clock_monotonic() };

	for (size_t chart = 0; chart < WATCH_CHARTS; chart++)
		sample.counts[chart] = control_number(stats, charts[chart].field);
	if (watch->count == WATCH_SAMPLES)
		memmove(watch->samples, watch->samples + 1, --watch->count * sizeof(sample));
	watch->samples[watch->count++] = sample;
	json_decref(watch->stats);
	watch->stats = json_incref(stats);
}

void watch_finish(struct watch *watch)
{
	json_decref(watch->stats);
}

/* Over the interval that ends with sample `index`. A restart can set a count back. */
static double rate_of(const struct watch *watch, size_t index, size_t chart)
{
	const struct watch_sample *to = &watch->samples[index], *from = to - 1;
	uint64_t rise = to->counts[chart] - MIN(from->counts[chart], to->counts[chart]);

	return (double)rise * SECOND / (double)MAX(to->time - from->time, 1);
}

static bool terminal_takes_utf8(void)
{
	static const char *const variables[] = { "LC_ALL", "LC_CTYPE", "LANG" };

	for (size_t i = 0; i < ARRAY_SIZE(variables); i++) {
		const char *locale = getenv(variables[i]);

		if (locale && *locale)
			return strcasestr(locale, "utf-8") || strcasestr(locale, "utf8");
	}
	return false;
}

/* Each chart is scaled to its own peak, and only a rate of zero is blank. */
static void print_chart(FILE *out, const struct watch *watch, size_t chart, size_t seconds)
{
	static const char *const blocks[] = { "▁", "▂", "▃", "▄", "▅", "▆", "▇", "█" };
	static const char *const letters[] = { ".", ".", ":", ":", "+", "+", "#", "#" };
	const char *const *levels = terminal_takes_utf8() ? blocks : letters;
	const size_t top = ARRAY_SIZE(blocks) - 1, shown = MIN(seconds, watch->count - 1);
	double peak = 0;

	for (size_t i = watch->count - shown; i < watch->count; i++)
		peak = MAX(peak, rate_of(watch, i, chart));
	fprintf(out, "  |%*s", (int)(seconds - shown), "");
	for (size_t i = watch->count - shown; i < watch->count; i++) {
		double rate = rate_of(watch, i, chart);

		fputs(rate > 0 ? levels[(size_t)(rate / peak * (double)top)] : " ", out);
	}
	fputs("|\n", out);
}

static void print_charts(FILE *out, const struct watch *watch, int columns)
{
	int seconds = columns ? MAX(columns - COLUMNS_BESIDE_CHART, 1) : SECONDS_IN_A_PIPE;

	seconds = MIN(seconds, WATCH_SAMPLES - 1);
	fprintf(out, "\n%-12s %12s  the last %d seconds\n", "", "now", seconds);
	for (size_t chart = 0; chart < WATCH_CHARTS; chart++) {
		double rate = rate_of(watch, watch->count - 1, chart);

		fprintf(out, "%-12s ", charts[chart].label);
		if (charts[chart].of_bytes)
			fprintf(out, "%10s/s", units_size((uint64_t)rate).text);
		else
			fprintf(out, "%10.0f/s", rate);
		print_chart(out, watch, chart, (size_t)seconds);
	}
}

void watch_draw(const struct watch *watch, struct screen *screen, const struct mount_info *mount)
{
	FILE *out = watch->stats ? screen_begin(screen) : NULL;

	if (!out)
		return;
	stats_text_print(out, screen->columns, mount, watch->stats);
	if (watch->count > 1)
		print_charts(out, watch, screen->columns);
	screen_show(screen, watch->count > 1 ? LINES_OF_CHARTS : 0);
}
