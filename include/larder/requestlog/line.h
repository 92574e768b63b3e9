/* One request of the kernel as the request log tells of it, and its form on the control socket. */
#pragma once

#include <limits.h>
#include <stddef.h>
#include <stdint.h>

/* Changes whenever the encoding does, since a command and a daemon may be of different releases. */
#define REQUEST_LINE_FORMAT 1

enum request_line_kind {
	REQUEST_ENDED,
	REQUEST_RUNNING, /* `duration` is the time so far */
	REQUEST_LOST,	 /* no request: `bytes` counts the lines that the listener has lost */
	REQUEST_ROLL,	 /* no request: the running ones follow, and replace those told before */
};

/* The fields of a line that have a fixed size. */
struct request_facts {
	int64_t time;	  /* when the request came, by clock_wall() */
	int64_t duration; /* in nanoseconds */
	uint64_t offset, bytes;
	uint64_t nodeid; /* unless it is 0, `path` is still relative to this node */
	uint16_t waited; /* 1 if the request was not answered from the cache alone */
	uint16_t kind;	 /* an enum request_line_kind */
	uint32_t pid, uid;
	int32_t error; /* a positive errno, or 0 */
};

/* The texts are borrowed bytes, and none is NULL. */
struct request_line {
	struct request_facts facts;
	const char *op, *process;
	const char *reason;   /* why an open was not served from the cache; otherwise empty */
	const char *path;     /* from the mount's root, which is "."; empty if it is not known */
	const char *new_path; /* of a rename or a link; otherwise empty */
};

#define REQUEST_LINE_TEXTS 5
#define REQUEST_LINE_MAX   (sizeof(struct request_facts) + (size_t)REQUEST_LINE_TEXTS * PATH_MAX)

/* Returns a line with empty texts. */
struct request_line request_line_make(enum request_line_kind kind);

/* Returns the bytes used, or 0 if the line does not fit. A text is cut at PATH_MAX. */
size_t request_line_encode(const struct request_line *line, char *bytes, size_t room);
/* Returns the bytes used, or 0 if they hold no whole line. The texts point into `bytes`. */
size_t request_line_decode(struct request_line *line, const char *bytes, size_t size);
