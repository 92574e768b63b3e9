/* Inline SVG. Only paths are stretched; all else is placed by percentages. */
#include "private.h"

static const char *anchor_at(double x)
{
	if (x < CHART_EDGE)
		return "start";
	return x > 1 - CHART_EDGE ? "end" : "middle";
}

void chart_begin(FILE *page, const char *description)
{
	fprintf(page, "<div class=\"chart\"><svg role=\"img\" aria-label=\"%s\">\n", description);
}

void chart_end(FILE *page)
{
	fputs("</svg></div>\n", page);
}

void chart_level(FILE *page, double y, const char *label)
{
	double top = 100 * (1 - y);

	fprintf(page,
		"<line class=\"grid\" x2=\"100%%\" y1=\"%.2f%%\" y2=\"%.2f%%\"/>"
		"<text x=\"-8\" y=\"%.2f%%\" dy=\"4\" text-anchor=\"end\">%s</text>\n",
		top, top, top, label);
}

void chart_tick(FILE *page, double x, const char *label)
{
	fprintf(page,
		"<line class=\"tick\" x1=\"%.2f%%\" x2=\"%.2f%%\" y1=\"100%%\" y2=\"102.5%%\"/>"
		"<text x=\"%.2f%%\" y=\"100%%\" dy=\"20\" text-anchor=\"%s\">%s</text>\n",
		100 * x, 100 * x, 100 * x, anchor_at(x), label);
}

void chart_marker(FILE *page, double x, const char *label)
{
	fprintf(page,
		"<g class=\"marker\"><line x1=\"%.2f%%\" x2=\"%.2f%%\" y2=\"100%%\"/>"
		"<text x=\"%.2f%%\" y=\"-8\" text-anchor=\"%s\">%s</text></g>\n",
		100 * x, 100 * x, 100 * x, anchor_at(x), label);
}

void chart_dot(FILE *page, double x, double y, const char *style)
{
	fprintf(page, "<circle class=\"%s\" cx=\"%.2f%%\" cy=\"%.2f%%\" r=\"3\"/>\n", style,
		100 * x, 100 * (1 - y));
}

void chart_box(FILE *page, double x, double y, double width, double height, const char *style)
{
	fprintf(page,
		"<rect class=\"%s\" x=\"%.2f%%\" y=\"%.2f%%\" width=\"%.2f%%\" "
		"height=\"%.2f%%\"/>\n",
		style, 100 * x, 100 * (1 - y - height), 100 * width, 100 * height);
}

void chart_path_begin(FILE *page, int columns, int rows, const char *style)
{
	fprintf(page,
		"<svg viewBox=\"0 0 %d %d\" preserveAspectRatio=\"none\"><path class=\"%s\" d=\"",
		columns, rows, style);
}

void chart_path_end(FILE *page)
{
	fputs("\"/></svg>\n", page);
}

void chart_legend(FILE *page, const char *first_style, const char *first, const char *second_style,
		  const char *second)
{
	fprintf(page, "<p class=\"legend\"><i class=\"%s\"></i>%s <i class=\"%s\"></i>%s</p>\n",
		first_style, first, second_style, second);
}

void chart_bar_cell(FILE *page, double fraction, const char *style)
{
	fputs("<td class=\"bar\"><svg aria-hidden=\"true\">", page);
	chart_box(page, 0, 0, 1, 1, "band");
	chart_box(page, 0, 0, fraction, 1, style);
	fputs("</svg></td>", page);
}
