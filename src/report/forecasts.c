/* The sections on what other sizes and policies would give. */
#include "private.h"

#include <math.h>

#define CURVE_GRID 1000
#define MOST_TICKS 8 /* a phone shows every other one */

static void write_size_advice(const struct advice *advice, FILE *page)
{
	const struct forecast *now = &advice->sizes[ADVICE_NOW], *enough = &advice->enough;

	if (enough->size > now->size)
		fprintf(page,
			"<p class=\"lead\">A cache of <b>%s</b> would take the hits from %s to "
			"<b>%s</b>. More would add little.</p>\n",
			units_size(enough->size).text, text_percent(now->hit_ratio).text,
			text_percent(enough->hit_ratio).text);
	else
		fprintf(page,
			"<p class=\"lead\">The cache is large enough, with <b>%s</b> hits. More "
			"stops helping at <b>%s</b>.</p>\n",
			text_percent(now->hit_ratio).text, units_size(enough->size).text);
}

static void write_policy_advice(const struct advice *advice, FILE *page)
{
	const struct advice_policy *best = advice->policies, *own = best + advice->own_policy;

	if (advice->should_switch)
		fprintf(page,
			"<p>Set <code>policy.name</code> to <b>%s</b>: at the present size it has "
			"%s hits and %s byte hits, where %s has %s and %s.</p>\n",
			best->name, text_percent(best->hit_ratio).text,
			text_percent(best->byte_hit_ratio).text, own->name,
			text_percent(own->hit_ratio).text, text_percent(own->byte_hit_ratio).text);
	else
		fprintf(page, "<p>Keep the policy <b>%s</b>: at the present size, %s.</p>\n",
			own->name, own == best ? "none does better" : "none is clearly better");
}

void section_advice(const struct report *report, FILE *page)
{
	static const char *const names[ADVICE_SIZES] = { "half", "now", "twice", "four times" };
	const struct advice *advice = &report->advice;

	if (!advice->enough_history) {
		fprintf(page,
			"<p class=\"lead\">There is too little history for advice.</p>\n<p>It "
			"takes %d opens that come back to a file, and there were %s.</p>\n",
			ADVICE_LEAST_REPEATS, text_count(advice->requests - advice->files).text);
		return;
	}
	write_size_advice(advice, page);
	write_policy_advice(advice, page);
	fputs("<div class=\"tiles\">\n", page);
	for (size_t i = 0; i < ADVICE_SIZES; i++) {
		const struct forecast *forecast = &advice->sizes[i];

		fprintf(page,
			"<div%s><small>%s, %s</small><b>%s</b> hits<small>%s by bytes</small>"
			"<small>%s a file</small></div>\n",
			i == ADVICE_NOW ? " class=\"own\"" : "", names[i],
			units_size(forecast->size).text, text_percent(forecast->hit_ratio).text,
			text_percent(forecast->byte_hit_ratio).text,
			text_duration(forecast->latency).text);
	}
	fputs("</div>\n<p class=\"note\">From replays in which the first half of the history fills "
	      "the cache and the second is counted. Prefetching is left out, and can add "
	      "hits.</p>\n",
	      page);
}

/* Logarithmic: its ends are powers of two. */
struct size_axis {
	int low, high;
};

static double magnitude(uint64_t size)
{
	return log2((double)MAX(size, 1));
}

static struct size_axis axis_for(const struct curve *curve, uint64_t now)
{
	int low = (int)floor(magnitude(MIN(curve->points[0].size, now)));
	int high = (int)ceil(magnitude(MAX(curve->points[curve->count - 1].size, now)));

	return (struct size_axis){ low, MAX(high, low + 1) };
}

static double place_of(struct size_axis axis, uint64_t size)
{
	return (magnitude(size) - axis.low) / (axis.high - axis.low);
}

static void draw_axes(struct size_axis axis, FILE *page)
{
	static const char *const levels[] = { "0%", "25%", "50%", "75%", "100%" };
	int step = (axis.high - axis.low) / MOST_TICKS + 1;

	for (size_t i = 0; i < ARRAY_SIZE(levels); i++)
		chart_level(page, 0.25 * (double)i, levels[i]);
	for (int power = axis.low + step; power < MIN(axis.high, 63); power += step) {
		uint64_t size = (uint64_t)1 << power;

		if (place_of(axis, size) > 1 - CHART_EDGE)
			break;
		fputs((power - axis.low) / step % 2 ? "<g>" : "<g class=\"wide\">", page);
		chart_tick(page, place_of(axis, size), units_size(size).text);
		fputs("</g>", page);
	}
}

static double ratio_of(const struct curve_point *point, bool by_bytes)
{
	return by_bytes ? point->byte_miss_ratio : point->miss_ratio;
}

static void draw_curve(const struct report *report, struct size_axis axis, bool by_bytes,
		       FILE *page)
{
	const struct curve_point *first = report->curve.points, *end = first + report->curve.count;

	chart_path_begin(page, CURVE_GRID, CURVE_GRID, by_bytes ? "line orange" : "line blue");
	for (const struct curve_point *point = first; point < end; point++)
		fprintf(page, "%c%.0f %.0f", point == first ? 'M' : 'L',
			CURVE_GRID * place_of(axis, point->size),
			CURVE_GRID * (1 - ratio_of(point, by_bytes)));
	fprintf(page, "H%d", CURVE_GRID); /* the last point holds everything */
	chart_path_end(page);
	if (!report->advice.enough_history)
		return;
	for (const struct curve_point *point = first; point < end; point++)
		chart_dot(page, place_of(axis, point->size), ratio_of(point, by_bytes),
			  by_bytes ? "orange" : "blue");
}

void section_curves(const struct report *report, FILE *page)
{
	uint64_t now = report->config->cache.size;
	struct size_axis axis = axis_for(&report->curve, now);
	char label[64];

	chart_legend(page, "blue", "misses by files", "orange", "misses by bytes");
	chart_begin(page, "The miss ratio against the size of the cache");
	draw_axes(axis, page);
	snprintf(label, sizeof(label), "now, %s", units_size(now).text);
	chart_marker(page, place_of(axis, now), label);
	draw_curve(report, axis, true, page);
	draw_curve(report, axis, false, page);
	chart_end(page);
	fprintf(page, "<p class=\"note\">%s The sizes are on a logarithmic scale.</p>\n",
		report->advice.enough_history
			? "Each dot is one such replay, under the policy in use."
			: "Under lru, over the whole history. Each file's first open misses.");
}

void section_policies(const struct report *report, FILE *page)
{
	static const char *const goals[] = {
		[CONFIG_GOAL_TIME] = "time a file",
		[CONFIG_GOAL_FILES] = "hits",
		[CONFIG_GOAL_BYTES] = "byte hits",
	};
	const struct advice *advice = &report->advice;

	if (!advice->enough_history) {
		fputs("<p>There is too little history to tell them apart.</p>\n", page);
		return;
	}
	fputs("<table>\n<tr><th>policy</th><th colspan=\"2\">hits</th><th>byte hits</th>"
	      "<th>time a file</th></tr>\n",
	      page);
	for (size_t i = 0; i < advice->policy_count; i++) {
		const struct advice_policy *policy = &advice->policies[i];
		bool own = i == advice->own_policy;

		fprintf(page, "<tr%s><td>%s%s</td>", own ? " class=\"own\"" : "", policy->name,
			own ? " <small>in use</small>" : "");
		chart_bar_cell(page, policy->hit_ratio, own ? "blue" : "grey");
		fprintf(page, "<td>%s</td><td>%s</td><td>%s</td></tr>\n",
			text_percent(policy->hit_ratio).text,
			text_percent(policy->byte_hit_ratio).text,
			text_duration(policy->latency).text);
	}
	fprintf(page,
		"</table>\n<p class=\"note\">At the present size. The best for <code>policy.goal"
		"</code>, %s, is first.</p>\n",
		goals[advice->goal]);
}
