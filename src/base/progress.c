#include <larder/progress.h>

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <larder/clock.h>
#include <larder/util.h>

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

static void format_bar(char *line, size_t size, const char *label, double fraction, int64_t elapsed)
{
	double seconds = fraction > 0 ? (double)elapsed / SECOND * (1 - fraction) / fraction : 0;
	unsigned left = (unsigned)MIN(seconds + 0.5, 1e6);
	char bar[BAR_WIDTH + 1] = "";

	memset(bar, '#', (size_t)(fraction * BAR_WIDTH));
	snprintf(line, size, "%s [%-*s] %3d%%  %u:%02u left", label, BAR_WIDTH, bar,
		 (int)(fraction * 100), left / 60, left % 60);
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
	if (total)
		format_bar(line, sizeof(line), progress->label,
			   (double)MIN(done, total) / (double)total, now - progress->start);
	else
		snprintf(line, sizeof(line), "%s %" PRIu64, progress->label, done);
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
