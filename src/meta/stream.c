/*
 * The engine's state, as numbered blocks. A new state is written after the old one, and the state
 * record then points to it, so a crash leaves one or the other.
 */
#include "private.h"

#include <stdlib.h>

#define BLOCK_SIZE (64 * KIB)

struct meta_stream {
	struct meta *meta;
	bool writing;
	uint64_t old_start, old_end; /* the blocks of the committed state */
	uint64_t next;
	char *block;
	size_t length, position;
};

int meta_stream_open(struct meta *meta, bool writing, struct meta_stream **result)
{
	struct meta_stream *stream = calloc(1, sizeof(*stream));

	if (!stream)
		return -ENOMEM;
	stream->block = writing ? malloc(BLOCK_SIZE) : NULL;
	if (writing && !stream->block) {
		free(stream);
		return -ENOMEM;
	}
	lock_acquire(&meta->lock);
	stream->old_start = meta->stream_start;
	stream->old_end = meta->stream_start + meta->stream_blocks;
	lock_release(&meta->lock);
	stream->meta = meta;
	stream->writing = writing;
	stream->next = writing ? stream->old_end : stream->old_start;
	*result = stream;
	return 0;
}

static int read_block(struct meta_stream *stream)
{
	struct key key;
	char *block;

	if (stream->next == stream->old_end)
		return -ENODATA;
	key_init(&key, RECORD_STREAM, stream->next++);

	ssize_t length = database_get(stream->meta, &key, &block);

	if (length < 0)
		return (int)length;
	free(stream->block);
	stream->block = block;
	stream->length = length;
	stream->position = 0;
	return 0;
}

int meta_stream_read(void *context, void *bytes, size_t count)
{
	struct meta_stream *stream = context;

	for (size_t done = 0; done < count;) {
		int error = stream->position == stream->length ? read_block(stream) : 0;
		size_t piece = MIN(count - done, stream->length - stream->position);

		if (error)
			return error;
		memcpy((char *)bytes + done, stream->block + stream->position, piece);
		stream->position += piece;
		done += piece;
	}
	return 0;
}

static int write_block(struct meta_stream *stream)
{
	size_t length = stream->length;
	struct key key;

	key_init(&key, RECORD_STREAM, stream->next++);
	stream->length = 0;
	return database_put(stream->meta, &key, stream->block, length);
}

int meta_stream_write(void *context, const void *bytes, size_t count)
{
	struct meta_stream *stream = context;

	for (size_t done = 0; done < count;) {
		int error = stream->length == BLOCK_SIZE ? write_block(stream) : 0;
		size_t piece = MIN(count - done, BLOCK_SIZE - stream->length);

		if (error)
			return error;
		memcpy(stream->block + stream->length, (const char *)bytes + done, piece);
		stream->length += piece;
		done += piece;
	}
	return 0;
}

static void delete_blocks(struct meta *meta, uint64_t start, uint64_t end)
{
	struct key key;

	for (uint64_t number = start; number < end; number++) {
		key_init(&key, RECORD_STREAM, number);
		database_delete(meta, &key);
	}
}

static void finish_writing(struct meta_stream *stream, bool commit)
{
	struct meta *meta = stream->meta;

	if (!commit || write_block(stream) < 0) {
		delete_blocks(meta, stream->old_end, stream->next);
		return;
	}
	lock_acquire(&meta->lock);
	meta->stream_start = stream->old_end;
	meta->stream_blocks = stream->next - stream->old_end;
	meta_save_state(meta, false);
	lock_release(&meta->lock);
	delete_blocks(meta, stream->old_start, stream->old_end);
}

void meta_stream_close(struct meta_stream *stream, bool commit)
{
	if (!stream)
		return;
	if (stream->writing)
		finish_writing(stream, commit);
	free(stream->block);
	free(stream);
}
