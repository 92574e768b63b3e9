/* Why an open for reading did not find its whole file cached. */
#pragma once

/* docs/monitoring.md says what each one means. */
enum miss_reason {
	MISS_NONE, /* the open was a hit */
	MISS_FIRST,
	MISS_EVICTED,
	MISS_CHANGED,
	MISS_PARTIAL,
	MISS_EXCLUDED,
	MISS_TOO_LARGE,
	MISS_NO_ROOM,
	MISS_REASONS
};

/* The reason as the stats and the request log spell it; empty for MISS_NONE. */
const char *miss_reason_name(enum miss_reason reason);
