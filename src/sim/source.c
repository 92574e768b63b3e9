#include "source.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "codec.h"

struct source *source_create(int fd)
{
	struct source *source = calloc(1, sizeof(*source));

	if (!source)
		return NULL;
	source->fd = fd;
	source->next = source->buffer;
	source->end = source->buffer;
	return source;
}

void source_destroy(struct source *source)
{
	while (source) {
		struct source *below = source->below;

		if (source->codec)
			source->codec->destroy(source->decoder);
		free(source);
		source = below;
	}
}

int source_push(struct source **source, const struct codec *codec)
{
	struct source *top = source_create(-1);

	if (top)
		top->decoder = codec->create(codec);
	if (!top || !top->decoder) {
		free(top);
		return -ENOMEM;
	}
	top->codec = codec;
	top->below = *source;
	*source = top;
	return source_fill(top);
}

static size_t room(const struct source *source)
{
	return source->buffer + SOURCE_BUFFER_SIZE - source->end;
}

static int read_some(struct source *source)
{
	ssize_t count = read(source->fd, source->end, room(source));

	if (count < 0)
		return errno == EINTR ? 0 : -errno;
	source->end += count;
	source->file_bytes += count;
	source->ended = count == 0;
	return 0;
}

static int decode_some(struct source *source)
{
	struct source *below = source->below;
	struct codec_step step;
	int error = source_length(below) < CODEC_UNIT ? source_fill(below) : 0;

	if (error)
		return error;
	step = (struct codec_step){
		.in = below->next,
		.in_left = source_length(below),
		.out = source->end,
		.out_left = room(source),
		.last = below->ended,
	};
	error = source->codec->decode(source->decoder, &step);
	if (error)
		return error;
	if (step.in_left == source_length(below) && step.out_left == room(source) && !step.done)
		return -ENODATA;
	source->ended = step.done;
	below->next = below->end - step.in_left;
	source->end += room(source) - step.out_left;
	return 0;
}

int source_fill(struct source *source)
{
	size_t length = source_length(source);
	int error = 0;

	source->next = memmove(source->buffer, source->next, length);
	source->end = source->buffer + length;
	while (!error && !source->ended && room(source) >= CODEC_UNIT)
		error = source->codec ? decode_some(source) : read_some(source);
	*source->end = '\0';
	return error;
}
