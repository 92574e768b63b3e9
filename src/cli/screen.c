#include "screen.h"

#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <termios.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/util.h>

#include "columns.h"

#define HOME	    "\033[H"
#define ERASE_LINE  "\033[K"
#define ERASE_BELOW "\033[J"
/* The alternate screen, with no cursor and no wrapping. */
#define ENTER_FULL "\033[?1049h\033[?25l\033[?7l"
#define LEAVE_FULL "\033[?7h\033[?25h\033[?1049l"

#define USUAL_COLUMNS 80
#define USUAL_ROWS    24

/* What the signal handlers use. */
static volatile sig_atomic_t resized, is_full, has_keys;
static struct termios former_keys;

static void enter_full(void)
{
	struct termios keys = former_keys;

	keys.c_lflag &= ~(ICANON | ECHO);
	keys.c_cc[VMIN] = 1;
	if (has_keys)
		tcsetattr(STDIN_FILENO, TCSANOW, &keys);
	(void)!write(STDOUT_FILENO, ENTER_FULL, sizeof(ENTER_FULL) - 1);
}

static void leave_full(void)
{
	(void)!write(STDOUT_FILENO, LEAVE_FULL, sizeof(LEAVE_FULL) - 1);
	if (has_keys)
		tcsetattr(STDIN_FILENO, TCSANOW, &former_keys);
}

static void note_resize(int number)
{
	resized = true;
}

/* The signal then does what it would have done. Only a stop comes back. */
static void give_back_terminal(int number)
{
	struct sigaction ours;
	int saved_errno = errno;

	if (is_full)
		leave_full();
	sigaction(number, &(struct sigaction){ .sa_handler = SIG_DFL }, &ours);
	(void)raise(number);
	sigaction(number, &ours, NULL);
	if (is_full)
		enter_full();
	resized = true;
	errno = saved_errno;
}

static void handle(int number, void (*handler)(int))
{
	const struct sigaction action = { .sa_handler = handler,
					  .sa_flags = SA_RESTART | SA_NODEFER };

	sigaction(number, &action, NULL);
}

void screen_open(struct screen *screen, bool full)
{
	static const int interruptions[] = { SIGINT, SIGTERM, SIGQUIT, SIGHUP, SIGTSTP };
	static char buffer[16 * BUFSIZ];
	const char *terminal = getenv("TERM");

	*screen = (struct screen){ .redraws = isatty(STDOUT_FILENO) &&
					      !(terminal && strcmp(terminal, "dumb") == 0) };
	/* Each frame goes out in one piece, so that it does not flicker. */
	setvbuf(stdout, buffer, _IOFBF, sizeof(buffer));
	if (screen->redraws)
		handle(SIGWINCH, note_resize);
	if (!screen->redraws || !full)
		return;
	has_keys =
		tcgetpgrp(STDIN_FILENO) == getpgrp() && tcgetattr(STDIN_FILENO, &former_keys) == 0;
	screen->reads_keys = has_keys;
	is_full = true;
	for (size_t i = 0; i < ARRAY_SIZE(interruptions); i++)
		handle(interruptions[i], give_back_terminal);
	enter_full();
}

void screen_close(struct screen *screen)
{
	if (is_full)
		leave_full();
	is_full = false;
}

/* The terminal's last row is left to the cursor. */
static void measure(struct screen *screen)
{
	struct winsize size = { 0 };

	ioctl(STDOUT_FILENO, TIOCGWINSZ, &size);
	screen->columns = size.ws_col ?: USUAL_COLUMNS;
	screen->rows = MAX((size.ws_row ?: USUAL_ROWS) - 1, 1);
}

FILE *screen_begin(struct screen *screen)
{
	if (screen->redraws)
		measure(screen);
	screen->text = NULL;
	screen->frame = open_memstream(&screen->text, &screen->size);
	return screen->frame;
}

static int count_lines(const char *text)
{
	int count = 0;

	for (; *text; text++)
		count += *text == '\n';
	return count;
}

int screen_rows_left(struct screen *screen)
{
	return fflush(screen->frame) == 0 ? screen->rows - count_lines(screen->text) : 0;
}

static void redraw(const struct screen *screen, int kept)
{
	int count = count_lines(screen->text);
	char *rest = screen->text;

	if (kept > screen->rows / 2)
		kept = 0;
	fputs(HOME, stdout);
	for (int i = 0; i < count; i++) {
		const char *line = strsep(&rest, "\n");

		if (i >= screen->rows - kept && i < count - kept)
			continue;
		fputs(ERASE_LINE, stdout);
		columns_print_start(stdout, screen->columns, line);
		putchar('\n');
	}
	fputs(ERASE_BELOW, stdout);
}

void screen_show(struct screen *screen, int kept)
{
	bool complete = fclose(screen->frame) == 0;

	if (complete && screen->redraws)
		redraw(screen, kept);
	else if (complete)
		printf("%s%s", screen->has_drawn ? "\n" : "", screen->text);
	fflush(stdout);
	free(screen->text);
	screen->has_drawn = true;
}

static bool wants_to_quit(struct screen *screen)
{
	char key = 0;

	screen->reads_keys = read(STDIN_FILENO, &key, 1) == 1;
	return key == 'q' || key == 'Q';
}

enum screen_event screen_wait(struct screen *screen, int fd, int64_t deadline)
{
	while (!resized) {
		int64_t left = deadline - clock_monotonic();
		struct pollfd watched[] = { { screen->reads_keys ? STDIN_FILENO : -1, POLLIN, 0 },
					    { fd, POLLIN, 0 } };

		if (left <= 0)
			return SCREEN_DUE;
		if (poll(watched, ARRAY_SIZE(watched), (int)(left / MILLISECOND) + 1) <= 0)
			continue;
		if (watched[0].revents && wants_to_quit(screen))
			return SCREEN_QUIT;
		if (watched[1].revents)
			return SCREEN_READABLE;
	}
	resized = false;
	return SCREEN_RESIZED;
}
