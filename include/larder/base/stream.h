/*
 * Numbers as a portable stream of bytes, in checksummed blocks, so that a reader never sees a
 * damaged value. The first error sticks: later calls do nothing, and reads give zeros. A stream is
 * either written or read, by one thread.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>

#define STREAM_BLOCK_SIZE 16384

struct stream {
	int (*write)(void *context, const void *bytes, size_t count);
	int (*read)(void *context, void *bytes, size_t count); /* reads every byte, or fails */
	void *context;
	int error;
	uint64_t checksum; /* of the last block; seeds the next, so blocks cannot be reordered */
	size_t position, length;
	unsigned char block[STREAM_BLOCK_SIZE];
};

void stream_put(struct stream *stream, uint64_t value);
void stream_put_double(struct stream *stream, double value);
void stream_put_text(struct stream *stream, const char *text);
/* A stream is a series of sections. This ends one, writes it out and returns the stream's error. */
int stream_end_section(struct stream *stream);

/* A value out of range, or one that is not finite, fails the stream with -EBADMSG. */
uint64_t stream_get(struct stream *stream, uint64_t most);
double stream_get_double(struct stream *stream, double least, double most);
void stream_get_text(struct stream *stream, char *text, size_t size);
/*
 * Goes to the next section, past whatever is unread in this one, and returns the stream's error.
 * -EPROTONOSUPPORT concerns one section only, so it is cleared.
 */
int stream_next_section(struct stream *stream);

/* Keeps `error` unless there is an earlier one, and returns the stream's error. */
int stream_fail(struct stream *stream, int error);
