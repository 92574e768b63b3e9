/*
 * Renders a history of accesses as one HTML page, which needs no script and no other file. The
 * caller fills the inputs of a `struct report`, report_study() computes the figures by replaying
 * the history, and report_write() prints them.
 *
 * Invariants:
 * - report_write() only reads the report, and replays nothing.
 * - A report lists at most REPORT_MAX_FILES files.
 * - Text from outside, such as a file name, is escaped before it enters the page.
 */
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
	/*
	 * The caller fills in the name, escaped by escape_text(). Empty if the name is not known.
	 */
	char name[ESCAPED_SIZE(PATH_MAX)];
};

struct report_refusal {
	char name[ESCAPED_SIZE(PATH_MAX)]; /* escaped by escape_text() */
	char reason[128];
};

/* The state of write-back in a mount. */
struct report_pending {
	uint64_t files, bytes, refused_files, conflicts;
	struct report_refusal refusals[REPORT_MAX_FILES];
	size_t refusal_count;
};

/* What the hits would have cost as misses. */
struct report_saving {
	uint64_t hits;
	double hit_bytes, missed_bytes;
	double time; /* seconds */
};

struct report {
	/* The caller sets these, and zeros the rest. Pointers are borrowed. */
	const char *subject; /* the mountpoint or the trace: any bytes */
	const struct trace *trace;
	const struct config *config;
	struct sim_link link;
	const bool *recorded_hits; /* for each request; NULL has them simulated */
	bool is_mount, size_is_assumed;
	struct report_pending pending;

	struct advice advice;
	struct curve curve;
	bool *simulated_hits;
	struct timeline *timeline;
	struct fans fans;
	struct report_saving saving;
	double wait;				    /* of all files */
	struct report_file files[REPORT_MAX_FILES]; /* the longest wait first */
	size_t file_count;
};

/*
 * Computes the fields that the caller does not set, and draws progress bars. Call report_finish()
 * afterwards, even on failure.
 */
int report_study(struct report *report, struct problem *problem);
void report_finish(struct report *report);

/* Writes the page. The caller checks the stream for errors. */
void report_write(const struct report *report, FILE *page);
