/* What a write-back mount has yet to send. */
#include "private.h"

static void write_refusals(const struct report_pending *pending, FILE *page)
{
	fprintf(page,
		"<p>The backing mount has refused %s file%s. <code>larder pending</code> lists "
		"them, and <code>larder sync</code> tries again.</p>\n"
		"<table>\n<tr><th>file</th><th>reason</th></tr>\n",
		text_count(pending->refused_files).text, units_plural(pending->refused_files));
	for (size_t i = 0; i < pending->refusal_count; i++) {
		fputs("<tr><td class=\"name\">", page);
		text_write(page, pending->refusals[i].name);
		fputs("</td><td>", page);
		text_write(page, pending->refusals[i].reason);
		fputs("</td></tr>\n", page);
	}
	fputs("</table>\n", page);
}

void section_pending(const struct report *report, FILE *page)
{
	const struct report_pending *pending = &report->pending;

	if (pending->files)
		fprintf(page,
			"<p class=\"lead\">Not yet on the backing mount: %s in %s file%s.</p>\n",
			units_size(pending->bytes).text, text_count(pending->files).text,
			units_plural(pending->files));
	else
		fputs("<p class=\"lead\">Every change is on the backing mount.</p>\n", page);
	if (pending->refused_files)
		write_refusals(pending, page);
	if (pending->conflicts)
		fprintf(page,
			"<p>This mount has met %s conflict%s with changes from elsewhere. The log "
			"names each file.</p>\n",
			text_count(pending->conflicts).text, units_plural(pending->conflicts));
}
