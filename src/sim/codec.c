#include "codec.h"

#include <errno.h>
#include <iconv.h>
#include <lzma.h>
#include <stdlib.h>
#include <string.h>
#include <zlib.h>
#include <zstd.h>

#include <larder/base/util.h>

#define GZIP_WINDOW_BITS (MAX_WBITS + 16)
#define XZ_MEMORY_LIMIT	 (2 * GIB)
#define ZSTD_WINDOW_BITS 31 /* large public traces are packed with --long */

static void *gzip_create(const struct codec *codec)
{
	z_stream *stream = calloc(1, sizeof(*stream));

	if (stream && inflateInit2(stream, GZIP_WINDOW_BITS) == Z_OK)
		return stream;
	free(stream);
	return NULL;
}

static int gzip_decode(void *decoder, struct codec_step *step)
{
	z_stream *stream = decoder;
	int result;

	stream->next_in = (Bytef *)step->in;
	stream->avail_in = step->in_left;
	stream->next_out = (Bytef *)step->out;
	stream->avail_out = step->out_left;
	result = inflate(stream, Z_NO_FLUSH);
	step->in_left = stream->avail_in;
	step->out_left = stream->avail_out;
	if (result == Z_STREAM_END) /* another member may follow */
		result = inflateReset(stream);
	step->done = step->last && !step->in_left && !stream->total_in;
	if (result == Z_MEM_ERROR)
		return -ENOMEM;
	return result == Z_OK || result == Z_BUF_ERROR ? 0 : -EBADMSG;
}

static void gzip_destroy(void *decoder)
{
	inflateEnd(decoder);
	free(decoder);
}

static void *xz_create(const struct codec *codec)
{
	lzma_stream *stream = calloc(1, sizeof(*stream));

	if (stream && lzma_stream_decoder(stream, XZ_MEMORY_LIMIT, LZMA_CONCATENATED) == LZMA_OK)
		return stream;
	free(stream);
	return NULL;
}

static int xz_decode(void *decoder, struct codec_step *step)
{
	lzma_stream *stream = decoder;
	lzma_ret result;

	stream->next_in = (uint8_t *)step->in;
	stream->avail_in = step->in_left;
	stream->next_out = (uint8_t *)step->out;
	stream->avail_out = step->out_left;
	result = lzma_code(stream, step->last ? LZMA_FINISH : LZMA_RUN);
	step->in_left = stream->avail_in;
	step->out_left = stream->avail_out;
	step->done = result == LZMA_STREAM_END;
	if (result == LZMA_MEM_ERROR || result == LZMA_MEMLIMIT_ERROR)
		return -ENOMEM;
	return result == LZMA_OK || result == LZMA_BUF_ERROR || step->done ? 0 : -EBADMSG;
}

static void xz_destroy(void *decoder)
{
	lzma_end(decoder);
	free(decoder);
}

struct zstd_decoder {
	ZSTD_DCtx *context;
	bool between_frames;
};

static void zstd_destroy(void *decoder)
{
	ZSTD_freeDCtx(((struct zstd_decoder *)decoder)->context);
	free(decoder);
}

static void *zstd_create(const struct codec *codec)
{
	struct zstd_decoder *zstd = calloc(1, sizeof(*zstd));

	if (!zstd)
		return NULL;
	zstd->context = ZSTD_createDCtx();
	if (!zstd->context) {
		zstd_destroy(zstd);
		return NULL;
	}
	/* Where this is refused, the default limit stands. */
	(void)ZSTD_DCtx_setParameter(zstd->context, ZSTD_d_windowLogMax, ZSTD_WINDOW_BITS);
	return zstd;
}

static int zstd_decode(void *decoder, struct codec_step *step)
{
	struct zstd_decoder *zstd = decoder;
	ZSTD_inBuffer in = { .src = step->in, .size = step->in_left };
	ZSTD_outBuffer out = { .dst = step->out, .size = step->out_left };
	size_t result = ZSTD_decompressStream(zstd->context, &out, &in);

	if (ZSTD_isError(result))
		return -EBADMSG;
	if (in.pos || out.pos)
		zstd->between_frames = result == 0;
	step->in_left -= in.pos;
	step->out_left -= out.pos;
	step->done = step->last && !step->in_left && zstd->between_frames;
	return 0;
}

static void *charset_create(const struct codec *codec)
{
	iconv_t converter = iconv_open("UTF-8", codec->name);

	return (intptr_t)converter == -1 ? NULL : converter;
}

static int charset_decode(void *decoder, struct codec_step *step)
{
	size_t result = iconv(decoder, &step->in, &step->in_left, &step->out, &step->out_left);

	step->done = step->last && !step->in_left;
	return result == (size_t)-1 && errno == EILSEQ ? -EBADMSG : 0;
}

static void charset_destroy(void *decoder)
{
	iconv_close(decoder);
}

#define MAGIC(text) (text), sizeof(text) - 1

static const struct codec compressions[] = {
	{ "gzip", MAGIC("\x1f\x8b\x08"), gzip_create, gzip_decode, gzip_destroy },
	{ "xz", MAGIC("\xfd\x37zXZ\0"), xz_create, xz_decode, xz_destroy },
	{ "zstd", MAGIC("\x28\xb5\x2f\xfd"), zstd_create, zstd_decode, zstd_destroy },
	/* pzstd starts with a frame to be skipped. */
	{ "zstd", MAGIC("\x50\x2a\x4d\x18"), zstd_create, zstd_decode, zstd_destroy },
};

static const struct codec charsets[] = {
	{ "UTF-32LE", MAGIC("\xff\xfe\0\0"), charset_create, charset_decode, charset_destroy },
	{ "UTF-32BE", MAGIC("\0\0\xfe\xff"), charset_create, charset_decode, charset_destroy },
	{ "UTF-16LE", MAGIC("\xff\xfe"), charset_create, charset_decode, charset_destroy },
	{ "UTF-16BE", MAGIC("\xfe\xff"), charset_create, charset_decode, charset_destroy },
};

static const struct codec *find(const struct codec *codecs, size_t count, const char *bytes,
				size_t length)
{
	for (const struct codec *codec = codecs; codec < codecs + count; codec++)
		if (length >= codec->magic_length &&
		    memcmp(bytes, codec->magic, codec->magic_length) == 0)
			return codec;
	return NULL;
}

const struct codec *codec_find_compression(const char *bytes, size_t length)
{
	return find(compressions, ARRAY_SIZE(compressions), bytes, length);
}

const struct codec *codec_find_charset(const char *bytes, size_t length)
{
	/* Without a byte-order mark, UTF-16 shows by the zero halves of its ASCII characters. */
	if (length >= 4 && bytes[0] && !bytes[1] && bytes[2] && !bytes[3])
		return find(charsets, ARRAY_SIZE(charsets), MAGIC("\xff\xfe"));
	if (length >= 4 && !bytes[0] && bytes[1] && !bytes[2] && bytes[3])
		return find(charsets, ARRAY_SIZE(charsets), MAGIC("\xfe\xff"));
	return find(charsets, ARRAY_SIZE(charsets), bytes, length);
}
