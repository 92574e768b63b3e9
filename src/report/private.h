/* The helpers and sections that make up the report's page. */
#pragma once

#include <assert.h>

#include <larder/base/units.h>
#include <larder/base/util.h>
#include <larder/report/report.h>

static inline bool was_hit(const struct report *report, size_t request)
{
	assert(report->recorded_hits || report->simulated_hits);
	return (report->recorded_hits ?: report->simulated_hits)[request];
}

/* text.c */

/* Writes UTF-8 text, escaped for use inside an element or a double-quoted attribute. */
void text_write(FILE *page, const char *text);
/* Format numbers for people, such as "1,234,567", "87.5%" and "3.2 ms". */
struct units_text text_count(uint64_t count);
struct units_text text_percent(double fraction);
struct units_text text_duration(double seconds);

/*
 * chart.c. A chart takes the page's width, and its labels keep their size. Coordinates go from 0 to
 * 1, rightwards and upwards. Labels and styles are not escaped, so they must not come from a user.
 */

/* A label this near a side is not centred, so that it stays on the page. */
#define CHART_EDGE 0.12

void chart_begin(FILE *page, const char *description);
void chart_end(FILE *page);
/* Labels a value on the vertical axis, and draws a line across the chart there. */
void chart_level(FILE *page, double y, const char *label);
void chart_tick(FILE *page, double x, const char *label);
void chart_marker(FILE *page, double x, const char *label);
void chart_dot(FILE *page, double x, double y, const char *style);
void chart_box(FILE *page, double x, double y, double width, double height, const char *style);

/*
 * Write a path's commands between chart_path_begin() and chart_path_end(). The path's coordinates
 * are on a grid whose rows go downwards.
 */
void chart_path_begin(FILE *page, int columns, int rows, const char *style);
void chart_path_end(FILE *page);

void chart_legend(FILE *page, const char *first_style, const char *first, const char *second_style,
		  const char *second);
/* A table's cell, filled by this fraction. */
void chart_bar_cell(FILE *page, double fraction, const char *style);

/* The sections. Each writes what is under its heading, and the saving is under the page's. */

void section_saving(const struct report *report, FILE *page);
void section_pending(const struct report *report, FILE *page);
void section_advice(const struct report *report, FILE *page);
void section_curves(const struct report *report, FILE *page);
void section_policies(const struct report *report, FILE *page);
void section_time(const struct report *report, FILE *page);
void section_fans(const struct report *report, FILE *page);
void section_files(const struct report *report, FILE *page);
