/* The bytes of a file, through a buffer, and through any decoders stacked on top of it. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define SOURCE_BUFFER_SIZE 65536

struct codec;

struct source {
	char *next, *end; /* what has not been used yet; there is a NUL at `end` */
	bool ended;	  /* nothing more will come */
	int fd;
	uint64_t file_bytes;  /* read from `fd` so far */
	struct source *below; /* the source that `decoder` reads, or NULL for the file itself */
	const struct codec *codec;
	void *decoder;
	char buffer[SOURCE_BUFFER_SIZE + 1];
};

/* Borrows `fd`. NULL without memory. */
struct source *source_create(int fd);
/* Destroys a source and every source below it. */
void source_destroy(struct source *source);

/* Stacks a decoder on `*source`. */
int source_push(struct source **source, const struct codec *codec);

/*
 * Moves what is unused to the front, and reads until the buffer is full or the file has ended.
 * -EBADMSG: the data does not decode. -ENODATA: it stops short.
 */
int source_fill(struct source *source);

static inline size_t source_length(const struct source *source)
{
	return source->end - source->next;
}
