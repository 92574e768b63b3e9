/* Counts of the calls on the backing mount. The probes of its health are not among them. */
#pragma once

#include <stdint.h>

struct backing;

enum backing_call_kind {
	BACKING_CALL_METADATA, /* any call that moves none of a file's bytes */
	BACKING_CALL_READ,
	BACKING_CALL_WRITE,
	BACKING_CALL_KINDS
};

struct backing_stats {
	uint64_t calls[BACKING_CALL_KINDS];
	uint64_t written_bytes;
	uint64_t in_flight; /* calls that are queued or running, and that someone waits for */
	/* For how long calls have been in flight with no sign of progress, in nanoseconds. */
	int64_t silence;

	/* Calls that failed for trouble, rather than with an answer such as -ENOENT. */
	uint64_t errors;
	int last_error;		 /* a negative errno, or 0 */
	int64_t last_error_time; /* by clock_monotonic() */
};

/* Safe on any thread. Does not block. */
struct backing_stats backing_stats(struct backing *backing);
