/* The view of `larder stats --watch`: the stats, and how their counts have moved lately. */
#pragma once

#include <jansson.h>
#include <stddef.h>
#include <stdint.h>

#include <larder/base/mounts.h>

#include "screen.h"

#define WATCH_SAMPLES 241
#define WATCH_CHARTS  6

struct watch_sample {
	int64_t time; /* clock_monotonic() */
	uint64_t counts[WATCH_CHARTS];
};

/* Starts as zeros. */
struct watch {
	json_t *stats;				    /* the latest, or NULL */
	struct watch_sample samples[WATCH_SAMPLES]; /* the newest last */
	size_t count;
};

/* Takes a reference of its own to `stats`. */
void watch_add(struct watch *watch, json_t *stats);
/* Draws nothing before the first sample, and the charts from the second on. */
void watch_draw(const struct watch *watch, struct screen *screen, const struct mount_info *mount);
void watch_finish(struct watch *watch);
