/* Decompression and character sets, behind one interface. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/* With this much input and this much room, every decoder can go on. */
#define CODEC_UNIT 4

struct codec_step {
	char *in, *out;
	size_t in_left, out_left; /* lowered by the decoder */
	bool last;		  /* no more input follows */
	bool done;		  /* set by the decoder: the input is all decoded, and was whole */
};

struct codec {
	const char *name;
	const char *magic;
	size_t magic_length;
	void *(*create)(const struct codec *codec);
	int (*decode)(void *decoder, struct codec_step *step);
	void (*destroy)(void *decoder);
};

/* Pick a codec by a file's first bytes, or return NULL. A character set is decoded to UTF-8. */
const struct codec *codec_find_compression(const char *bytes, size_t length);
const struct codec *codec_find_charset(const char *bytes, size_t length);
