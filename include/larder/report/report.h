/* A history of accesses as one HTML page, which needs no script and no other file. */
#pragma once

#include <limits.h>
#include <stdio.h>

#include <larder/base/escape.h>
#include <larder/model/fans.h>
#include <larder/sim/advice.h>

#define REPORT_MAX_FILES 15

struct report_file {
	uint32_t key;
	uint64_t size, opens, misses;
	double wait; /* seconds */
	/* For the caller to fill in, as escape_text() gives it. Empty if it is not known. */
	char name[ESCAPED_SIZE(PATH_MAX)];
};

struct report {
	/* The caller sets these, and zeros the rest. Pointers are borrowed. */
	const char *subject; /* the mountpoint or the trace: any bytes */
	const struct trace *trace;
	const struct config *config;
	struct sim_link link;
	const bool *recorded_hits; /* for each request; NULL has them simulated */
	bool is_mount, size_is_assumed;

	struct advice advice;
	struct curve curve;
	bool *simulated_hits;
	struct timeline *timeline;
	struct fans fans;
	double wait;				    /* of all files */
	struct report_file files[REPORT_MAX_FILES]; /* the longest wait first */
	size_t file_count;
};

/* Works out the rest. Draws progress bars. Whatever it returns, call report_finish(). */
int report_study(struct report *report, struct problem *problem);
void report_finish(struct report *report);

/* Errors are left in the stream. */
void report_write(const struct report *report, FILE *page);
