/*
 * A view that is drawn again and again on stdout. On a terminal each frame replaces the last, and
 * is cut to the terminal's size. Into a pipe or a file, the frames follow each other. A process has
 * at most one screen.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

struct screen {
	bool redraws;
	int columns, rows; /* as of screen_begin(); both are 0 unless the screen redraws */

	bool has_drawn, reads_keys;
	FILE *frame;
	char *text;
	size_t size;
};

/*
 * A `full` screen takes over the terminal and its keys, and gives them back at screen_close() or at
 * a signal.
 */
void screen_open(struct screen *screen, bool full);
void screen_close(struct screen *screen);

/* Returns the stream for a frame's lines, which are escaped text. NULL without memory. */
FILE *screen_begin(struct screen *screen);
/* How many more lines of the frame would fit on a screen that redraws. */
int screen_rows_left(struct screen *screen);
/* Shows the frame. Its last `kept` lines are shown even if those before them do not all fit. */
void screen_show(struct screen *screen, int kept);

enum screen_event {
	SCREEN_DUE,
	SCREEN_READABLE,
	SCREEN_RESIZED,
	SCREEN_QUIT /* q was pressed */
};

/* Waits until `deadline`, by clock_monotonic(), or until something happens. `fd` may be -1. */
enum screen_event screen_wait(struct screen *screen, int fd, int64_t deadline);
