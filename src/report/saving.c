/* The waiting that the cache has saved. */
#include "private.h"

#include <larder/base/clock.h>

static void write_tile(FILE *page, const char *style, const char *label, const char *figure,
		       const char *remark)
{
	fprintf(page, "<div class=\"%s\"><small>%s</small><b>%s</b><small>%s</small></div>\n",
		style, label, figure, remark);
}

static struct units_text share_of_all(double part, double rest)
{
	return text_percent(part > 0 ? part / (part + rest) : 0);
}

void section_saving(const struct report *report, FILE *page)
{
	const struct report_saving *saving = &report->saving;
	double misses = (double)(report->trace->count - saving->hits);
	char remark[64];

	fputs("<div class=\"tiles\" id=\"saved\">\n", page);
	(void)snprintf(remark, sizeof(remark), "%s of all waiting",
		       share_of_all(saving->time, report->wait).text);
	write_tile(page, "own", "time saved", text_duration(saving->time).text, remark);
	write_tile(page, "", "time still waited", text_duration(report->wait).text,
		   "for the misses");
	write_tile(page, "", "hits by files", share_of_all((double)saving->hits, misses).text,
		   "of the opens");
	write_tile(page, "", "hits by bytes",
		   share_of_all(saving->hit_bytes, saving->missed_bytes).text, "of the bytes");
	fprintf(page,
		"</div>\n<p class=\"note\">%s The times are estimates: without the cache, each "
		"open "
		"would wait %s, and then for the whole file at %s/s.</p>\n",
		report->is_mount ? "Over the whole history, as the mount recorded it."
				 : "Over the whole history, simulated from an empty cache.",
		text_duration((double)report->link.latency / SECOND).text,
		units_size((uint64_t)report->link.bytes_per_second).text);
}
