#include <larder/base/progress.h>

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/units.h>
#include <larder/base/util.h>

#define REDRAW_INTERVAL (100 * MILLISECOND)
#define BAR_WIDTH	30
#define ERASE_TO_END	"\033[K"

void progress_init(struct progress *progress, const char *label)
{
	const char *terminal = getenv("TERM");
	int64_t now = clock_monotonic();

	*progress = (struct progress){
		.label = label,
		.start = now,
		.next_draw = now,
		.enabled = isatty(STDERR_FILENO) && !(terminal && strcmp(terminal, "dumb") == 0),
	};
}

static int terminal_width(void)
{
	struct winsize size;

	return ioctl(STDERR_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_col ? size.ws_col : 80;
}

static void format_bar(char *line, size_t size, const struct progress *progress, uint64_t done,
		       uint64_t total)
{
	double elapsed = (double)MAX(clock_monotonic() - progress->start, MILLISECOND) / SECOND;
	double fraction = (double)MIN(done, total) / (double)total;
	double seconds = fraction > 0 ? elapsed * (1 - fraction) / fraction : 0;
	unsigned left = (unsigned)MIN(seconds + 0.5, 1e6);
	int width = progress->of_bytes ? BAR_WIDTH * 2 / 3 : BAR_WIDTH;
	char bar[BAR_WIDTH + 1] = "", speed[96] = "";

	memset(bar, '#', (size_t)(fraction * width));
	if (progress->of_bytes)
		snprintf(speed, sizeof(speed), " of %s  %s/s", units_size(total).text,
			 units_size((uint64_t)((double)done / elapsed)).text);
	snprintf(line, size, "%s [%-*s] %3d%%%s  %u:%02u left", progress->label, width, bar,
		 (int)(fraction * 100), speed, left / 60, left % 60);
}

void progress_update(struct progress *progress, uint64_t done, uint64_t total)
{
	char line[256];
	int64_t now;

	if (!progress->enabled)
		return;
	now = clock_monotonic();
	if (now < progress->next_draw)
		return;
	if (total) {
		format_bar(line, sizeof(line), progress, done, total);
	} else {
		snprintf(line, sizeof(line), "%s %" PRIu64 "%s", progress->label, done,
			 progress->of_bytes ? " files found" : "");
		progress->start = now;
	}
	/* A line that wraps cannot be drawn over. */
	fprintf(stderr, "\r%.*s" ERASE_TO_END, terminal_width() - 1, line);
	progress->next_draw = now + REDRAW_INTERVAL;
	progress->drawn = true;
}

void progress_finish(struct progress *progress)
{
	if (progress->drawn)
		fputs("\r" ERASE_TO_END, stderr);
	progress->drawn = false;
}
