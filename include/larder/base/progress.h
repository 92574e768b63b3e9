/*
 * A progress bar on stderr. It shows only on a terminal.
 * One thread at a time may use a bar.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct progress {
	const char *label; /* borrowed */
	int64_t start, next_draw;
	bool enabled, drawn;
	/* For the caller to set: amounts are bytes, and a count without a total is of files. */
	bool of_bytes;
};

void progress_init(struct progress *progress, const char *label);

/* Costs one reading of the clock. With a `total` of 0, for unknown, it shows `done` as a count. */
void progress_update(struct progress *progress, uint64_t done, uint64_t total);

/* Erases the bar: call it before printing anything else. A later update draws it again. */
void progress_finish(struct progress *progress);
