#include "watch.h"

#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/clock.h>
#include <larder/base/units.h>
#include <larder/base/util.h>

enum row {
	ROW_HITS,
	ROW_MISSES,
	ROW_FETCHED,
	ROW_EVICTIONS,
	ROWS
};

void watch_add(struct watch *watch, const struct watch_sample *sample)
{
	if (watch->count == WATCH_SAMPLES)
		memmove(watch->samples, watch->samples + 1, --watch->count * sizeof(*sample));
	watch->samples[watch->count++] = *sample;
}

static uint64_t value_of(const struct watch_sample *sample, enum row row)
{
	const uint64_t values[ROWS] = { sample->hits, sample->misses, sample->fetched_bytes,
					sample->evictions };

	return values[row];
}

/* Over the interval that ends with sample `index`. */
static double rate_of(const struct watch *watch, size_t index, enum row row)
{
	const struct watch_sample *to = &watch->samples[index], *from = to - 1;

	return (double)(value_of(to, row) - value_of(from, row)) * SECOND /
	       (double)MAX(to->time - from->time, 1);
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

/* Each row is scaled to its own peak, and only a rate of zero is blank. */
static void print_chart(const struct watch *watch, enum row row)
{
	static const char *const blocks[] = { "▁", "▂", "▃", "▄", "▅", "▆", "▇", "█" };
	static const char *const letters[] = { ".", ".", ":", ":", "+", "+", "#", "#" };
	const char *const *levels = terminal_takes_utf8() ? blocks : letters;
	const size_t top = ARRAY_SIZE(blocks) - 1;
	double peak = 0;

	for (size_t i = 1; i < watch->count; i++)
		peak = MAX(peak, rate_of(watch, i, row));
	printf("  |%*s", (int)(WATCH_SAMPLES - watch->count), "");
	for (size_t i = 1; i < watch->count; i++) {
		double rate = rate_of(watch, i, row);

		fputs(rate > 0 ? levels[(size_t)(rate / peak * (double)top)] : " ", stdout);
	}
	puts("|");
}

void watch_print(const struct watch *watch)
{
	static const char *const labels[ROWS] = { "hits", "misses", "fetched", "evictions" };

	if (watch->count < 2)
		return;
	printf("\n%-12s %12s  the last %d seconds\n", "", "now", WATCH_SAMPLES - 1);
	for (enum row row = 0; row < ROWS; row++) {
		double rate = rate_of(watch, watch->count - 1, row);

		if (row == ROW_FETCHED)
			printf("%-12s %10s/s", labels[row], units_size((uint64_t)rate).text);
		else
			printf("%-12s %10.0f/s", labels[row], rate);
		print_chart(watch, row);
	}
}
