#include <larder/base/text_file.h>

#include <errno.h>
#include <iconv.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/util.h>

#define FILE_MAX (4 * MIB)
#define LIST_MAX (512 * MIB)

struct buffer {
	char *bytes; /* with room for a NUL after `length` */
	size_t length;
};

static int read_stream(FILE *file, size_t limit, struct buffer *buffer)
{
	for (size_t room = 64 * KIB;; room = MIN(2 * room, limit + 1)) {
		char *bytes = realloc(buffer->bytes, room + 1);

		if (!bytes)
			return -ENOMEM;
		buffer->bytes = bytes;
		buffer->length += fread(bytes + buffer->length, 1, room - buffer->length, file);
		if (buffer->length > limit)
			return -EFBIG;
		if (buffer->length < room)
			return ferror(file) ? -errno : 0;
	}
}

static int read_bytes(const char *path, size_t limit, struct buffer *buffer)
{
	FILE *file = path ? fopen(path, "rbe") : stdin;

	if (!file)
		return -errno;

	int error = read_stream(file, limit, buffer);

	if (path)
		fclose(file);
	return error;
}

static bool starts_with(const struct buffer *buffer, const char *bytes, size_t count)
{
	return buffer->length >= count && memcmp(buffer->bytes, bytes, count) == 0;
}

/* NULL for anything that agrees with ASCII. */
static const char *wide_encoding(const struct buffer *buffer)
{
	if (starts_with(buffer, "\xff\xfe\0\0", 4) || starts_with(buffer, "\0\0\xfe\xff", 4))
		return "UTF-32";
	if (starts_with(buffer, "\xff\xfe", 2) || starts_with(buffer, "\xfe\xff", 2))
		return "UTF-16";
	/* Without a mark, the zero half of the first character tells. */
	if (buffer->length >= 2 && !buffer->bytes[0] != !buffer->bytes[1])
		return buffer->bytes[0] ? "UTF-16LE" : "UTF-16BE";
	return NULL;
}

static int convert_to_utf8(struct buffer *buffer, const char *encoding)
{
	size_t input_left = buffer->length, output_left = 2 * buffer->length;
	char *input = buffer->bytes, *converted, *output;
	iconv_t converter = iconv_open("UTF-8", encoding);
	int error = 0;

	if ((intptr_t)converter == -1)
		return -errno;
	converted = output = malloc(output_left + 1);
	if (!converted)
		error = -ENOMEM;
	else if (iconv(converter, &input, &input_left, &output, &output_left) == (size_t)-1)
		error = -EILSEQ;
	iconv_close(converter);
	free(buffer->bytes);
	*buffer = (struct buffer){ converted, (size_t)(output - converted) };
	return error;
}

/* A mark may start any line, as files get joined. Ctrl-Z is how DOS ends a file. */
static void tidy(char *text)
{
	char *output = text;

	for (const char *input = text; *input; input++) {
		if (strncmp(input, "\xef\xbb\xbf", 3) == 0)
			input += 2;
		else if (*input == '\r' && input[strspn(input, "\r")] == '\n')
			input += strspn(input, "\r") - 1;
		else if (*input == '\r')
			for (*output++ = '\n'; input[1] == '\r'; input++)
				*output++ = '\n';
		else if (*input != '\x1a' || input[1])
			*output++ = *input;
	}
	*output = '\0';
}

static int decode(struct buffer *buffer)
{
	int error = wide_encoding(buffer) ? convert_to_utf8(buffer, wide_encoding(buffer)) : 0;

	if (error)
		return error;
	if (memchr(buffer->bytes, '\0', buffer->length))
		return -EILSEQ;
	buffer->bytes[buffer->length] = '\0';
	tidy(buffer->bytes);
	buffer->length = strlen(buffer->bytes);
	return 0;
}

static int explain(const char *path, size_t limit, int error, struct problem *problem)
{
	if (error == -EILSEQ)
		return problem_set(problem, error, "%s is not a text file; save it as UTF-8", path);
	if (error == -EFBIG)
		return problem_set(problem, error, "%s is over %d MiB; is it the right file?", path,
				   (int)(limit / MIB));
	return problem_set(problem, error, "cannot read %s: %s", path, strerror(-error));
}

int text_file_read(const char *path, char **text, struct problem *problem)
{
	struct buffer buffer = { 0 };
	int error = read_bytes(path, FILE_MAX, &buffer);

	if (!error && buffer.bytes)
		error = decode(&buffer);
	if (!error) {
		*text = buffer.bytes;
		return 0;
	}
	free(buffer.bytes);
	return explain(path, FILE_MAX, error, problem);
}

/* A list of one-letter names looks like UTF-16 without a mark, but for its line ends. */
static bool is_nul_separated(const struct buffer *buffer)
{
	const char *encoding = wide_encoding(buffer);

	if (!encoding)
		return memchr(buffer->bytes, '\0', buffer->length);
	if (strcmp(encoding, "UTF-16LE") != 0)
		return false;
	for (size_t i = 0; i + 1 < buffer->length; i += 2)
		if ((buffer->bytes[i] == '\n' || buffer->bytes[i] == '\r') && !buffer->bytes[i + 1])
			return false;
	return true;
}

static int split(struct buffer *buffer, bool *of_lines)
{
	*of_lines = !is_nul_separated(buffer);
	if (*of_lines) {
		int error = decode(buffer);

		if (error)
			return error;
		for (char *end = buffer->bytes; (end = strchr(end, '\n')); end++)
			*end = '\0';
	}
	buffer->bytes[buffer->length] = '\0';
	return 0;
}

ssize_t text_file_read_list(const char *path, char **items, bool *of_lines, struct problem *problem)
{
	struct buffer buffer = { 0 };
	int error = read_bytes(path, LIST_MAX, &buffer);

	if (!error && buffer.bytes)
		error = split(&buffer, of_lines);
	if (!error) {
		*items = buffer.bytes;
		return (ssize_t)buffer.length + 1;
	}
	free(buffer.bytes);
	return explain(path ? path : "stdin", LIST_MAX, error, problem);
}
