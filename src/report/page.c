/* The page's frame and its style. */
#include "private.h"

static const char style[] =
	":root{color-scheme:light dark;--paper:#fff;--ink:#1c2128;--faint:#59636e;--rule:#d8dee4;"
	"--band:#f0f3f6;--blue:#0b69c7;--orange:#d9670b;--grey:#9aa5b1}\n"
	"@media(prefers-color-scheme:dark){:root{--paper:#14171c;--ink:#e6eaef;--faint:#9da7b3;"
	"--rule:#333b45;--band:#20262e;--blue:#58a6ff;--orange:#f5a04c;--grey:#66717e}}\n"
	"*{box-sizing:border-box}\n"
	"body{max-width:56rem;margin:auto;padding:1.5rem 1rem;background:var(--paper);"
	"color:var(--ink);font:15px/1.5 system-ui,sans-serif}\n"
	"h1{margin:0;font-size:1.5rem;line-height:1.25;overflow-wrap:anywhere}\n"
	"h2{margin:2rem 0 .5rem;padding-top:1rem;border-top:1px solid var(--rule);"
	"font-size:1.1rem}\n"
	"p{margin:.5rem 0}\n"
	".lead{font-size:1.2rem;line-height:1.4}\n"
	".note,.legend,th,small,footer{color:var(--faint);font-size:13px;font-weight:400}\n"
	"footer{margin-top:2rem}\n"
	".tiles{display:grid;grid-template-columns:repeat(4,1fr);gap:.6rem;margin:1rem 0}\n"
	".tiles div{padding:.6rem .8rem;border:2px solid transparent;border-radius:8px;"
	"background:var(--band)}\n"
	".tiles .own{border-color:var(--blue)}\n"
	".tiles b{font-size:1.4rem}\n"
	".tiles small{display:block}\n"
	".chart{padding:1.6rem .3rem 1.8rem 3.6rem}\n"
	".chart>svg{display:block;width:100%;height:13rem}\n"
	"svg{overflow:visible!important}\n"
	"text{fill:var(--faint);font-size:12px}\n"
	".grid{stroke:var(--rule)}\n"
	".tick{stroke:var(--grey)}\n"
	".marker line{stroke:var(--ink);stroke-dasharray:4 3}\n"
	".marker text{fill:var(--ink);font-weight:600}\n"
	".blue{color:var(--blue)}.orange{color:var(--orange)}.grey{color:var(--grey)}"
	".band{color:var(--band)}\n"
	"rect,circle,path{fill:currentColor}\n"
	"path.line{fill:none;stroke:currentColor;stroke-width:2;"
	"vector-effect:non-scaling-stroke}\n"
	"path.line.orange{stroke-width:4}\n" /* so that it shows where blue lies on it */
	".legend i{display:inline-block;width:.7rem;height:.7rem;margin-right:.35rem;"
	"border-radius:2px;background:currentColor}\n"
	".legend i+i{margin-left:.8rem}\n"
	"table{width:100%;border-collapse:collapse;font-variant-numeric:tabular-nums}\n"
	"th,td{padding:.25rem 0 .25rem .8rem;border-bottom:1px solid "
	"var(--rule);text-align:right}\n"
	"td{white-space:nowrap}\n"
	"tr>:first-child{padding-left:0;text-align:left}\n"
	"tr.own{font-weight:700}\n"
	"td.name{white-space:pre-wrap;overflow-wrap:anywhere}\n"
	".bar{width:35%}\n"
	".bar svg{display:block;width:100%;height:.7rem}\n"
	"@media(max-width:44rem){.tiles{grid-template-columns:1fr 1fr}table{font-size:13px}"
	"th,td{padding-left:.5rem}.wide{display:none}.bar{width:22%}}\n";

struct section {
	const char *id, *heading;
	void (*write)(const struct report *report, FILE *page);
};

static const struct section pending = { "pending", "Write-back", section_pending };

static const struct section sections[] = {
	{ "advice", "Advice", section_advice },
	{ "curves", "Miss ratio by cache size", section_curves },
	{ "policies", "Policies side by side", section_policies },
	{ "time", "Hits and misses over time", section_time },
	{ "fans", "Fans", section_fans },
	{ "files", "Files that cost the most waiting", section_files },
};

static void write_head(const char *subject, FILE *page)
{
	fputs("<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n"
	      "<meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n"
	      "<meta http-equiv=\"Content-Security-Policy\" "
	      "content=\"default-src 'none'; style-src 'unsafe-inline'\">\n<title>larder: ",
	      page);
	text_write(page, subject);
	fprintf(page, "</title>\n<style>\n%s</style>\n</head>\n", style);
}

static void write_header(const struct report *report, const char *subject, FILE *page)
{
	const struct trace *trace = report->trace;

	fputs("<header>\n<h1>larder: ", page);
	text_write(page, subject);
	fprintf(page,
		"</h1>\n<p class=\"note\">%s open%s of %s file%s, %s in all. The cache %s %s, "
		"under "
		"the policy ",
		text_count(trace->count).text, units_plural(trace->count),
		text_count(trace->keys).text, units_plural(trace->keys),
		units_size(trace->unique_bytes).text,
		report->size_is_assumed ? "is taken to hold" : "holds up to",
		units_size(report->config->cache.size).text);
	text_write(page, report->config->policy.name);
	fprintf(page, "%s.</p>\n",
		report->size_is_assumed ? "; <code>--size</code> gives the real size" : "");
	if (trace->count)
		section_saving(report, page);
	fputs("</header>\n", page);
}

static void write_section(const struct report *report, const struct section *section, FILE *page)
{
	fprintf(page, "<section id=\"%s\">\n<h2>%s</h2>\n", section->id, section->heading);
	section->write(report, page);
	fputs("</section>\n", page);
}

void report_write(const struct report *report, FILE *page)
{
	char subject[ESCAPED_SIZE(PATH_MAX)];

	escape_text(subject, sizeof(subject), report->subject);
	write_head(subject, page);
	fputs("<body>\n", page);
	write_header(report, subject, page);
	if (report->pending.files || report->pending.conflicts)
		write_section(report, &pending, page);
	for (size_t i = 0; i < ARRAY_SIZE(sections); i++) {
		write_section(report, &sections[i], page);
		if (!report->trace->count)
			break;
	}
	fputs("<footer>Made by larder " LARDER_VERSION ".</footer>\n</body>\n</html>\n", page);
}
