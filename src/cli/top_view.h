/* Draws a frame of `larder top`. */
#pragma once

#include <jansson.h>

#include "screen.h"
#include "top_tally.h"

struct top_view {
	const char *mountpoint;
	const struct tally *tally; /* ranked */
	int64_t span;		   /* the time that the tally covers so far */
	/* The stats now, and `interval` earlier. Either is NULL if it could not be had. */
	const json_t *stats, *former_stats;
	int64_t interval;
};

void top_view_draw(const struct top_view *view, struct screen *screen);
