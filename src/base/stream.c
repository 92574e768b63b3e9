#include <larder/base/stream.h>

#include <endian.h>
#include <errno.h>
#include <string.h>
#include <xxhash.h>

struct block_header {
	uint64_t length, checksum; /* little-endian */
};

union double_bits {
	double value;
	uint64_t bits;
};

int stream_fail(struct stream *stream, int error)
{
	if (!stream->error)
		stream->error = error;
	return stream->error;
}

static uint64_t next_checksum(struct stream *stream)
{
	stream->checksum = XXH3_64bits_withSeed(stream->block, stream->length, stream->checksum);
	return stream->checksum;
}

static void write_block(struct stream *stream)
{
	struct block_header header = { htole64(stream->length), htole64(next_checksum(stream)) };

	if (!stream->error)
		stream->error = stream->write(stream->context, &header, sizeof(header));
	if (!stream->error && stream->length)
		stream->error = stream->write(stream->context, stream->block, stream->length);
	stream->length = 0;
}

/* An empty block marks the end. */
int stream_end_section(struct stream *stream)
{
	if (stream->length)
		write_block(stream);
	write_block(stream);
	return stream->error;
}

static void put_byte(struct stream *stream, unsigned char byte)
{
	if (stream->length == STREAM_BLOCK_SIZE)
		write_block(stream);
	stream->block[stream->length++] = byte;
}

void stream_put(struct stream *stream, uint64_t value)
{
	for (; value >= 0x80; value >>= 7)
		put_byte(stream, value | 0x80);
	put_byte(stream, value);
}

/* Most doubles end in zeros. Swapped, these lead, and take no room. */
void stream_put_double(struct stream *stream, double value)
{
	stream_put(stream, __builtin_bswap64((union double_bits){ .value = value }.bits));
}

void stream_put_text(struct stream *stream, const char *text)
{
	stream_put(stream, strlen(text));
	for (; *text; text++)
		put_byte(stream, *text);
}

static int read_block(struct stream *stream)
{
	struct block_header header;
	int error = stream->read(stream->context, &header, sizeof(header));

	if (error)
		return error;
	if (le64toh(header.length) > STREAM_BLOCK_SIZE)
		return -EBADMSG;
	stream->position = 0;
	stream->length = le64toh(header.length);
	if (stream->length)
		error = stream->read(stream->context, stream->block, stream->length);
	if (error)
		return error;
	return next_checksum(stream) == le64toh(header.checksum) ? 0 : -EBADMSG;
}

static unsigned char get_byte(struct stream *stream)
{
	if (!stream->error && stream->position == stream->length)
		stream->error = read_block(stream);
	if (!stream->length)
		stream_fail(stream, -EBADMSG);
	return stream->error ? 0 : stream->block[stream->position++];
}

int stream_next_section(struct stream *stream)
{
	if (stream->error == -EPROTONOSUPPORT)
		stream->error = 0;
	while (!stream->error) {
		stream->error = read_block(stream);
		if (!stream->length)
			break;
	}
	return stream->error;
}

uint64_t stream_get(struct stream *stream, uint64_t most)
{
	uint64_t value = 0;
	unsigned char byte = 0x80;

	for (unsigned shift = 0; shift < 64 && byte >= 0x80; shift += 7) {
		byte = get_byte(stream);
		value |= (uint64_t)(byte & 0x7f) << shift;
	}
	if (byte >= 0x80 || value > most)
		stream_fail(stream, -EBADMSG);
	return stream->error ? 0 : value;
}

double stream_get_double(struct stream *stream, double least, double most)
{
	union double_bits number = { .bits = __builtin_bswap64(stream_get(stream, UINT64_MAX)) };

	if (!(number.value >= least && number.value <= most))
		stream_fail(stream, -EBADMSG);
	return stream->error ? 0 : number.value;
}

void stream_get_text(struct stream *stream, char *text, size_t size)
{
	size_t length = stream_get(stream, size - 1);

	for (size_t i = 0; i < length; i++)
		text[i] = (char)get_byte(stream);
	text[length] = '\0';
}
