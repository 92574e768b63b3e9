/* A line is encoded as its facts in this machine's byte order, and then each text with a NUL. */
#include <larder/requestlog/line.h>

#include <string.h>

struct request_line request_line_make(enum request_line_kind kind)
{
	return (struct request_line){ { .kind = kind }, "", "", "", "", "" };
}

size_t request_line_encode(const struct request_line *line, char *bytes, size_t room)
{
	const char *const texts[REQUEST_LINE_TEXTS] = { line->op, line->process, line->reason,
							line->path, line->new_path };
	size_t used = sizeof(line->facts);

	if (used > room)
		return 0;
	memcpy(bytes, &line->facts, used);
	for (size_t i = 0; i < REQUEST_LINE_TEXTS; i++) {
		size_t length = strnlen(texts[i], PATH_MAX - 1);

		if (length >= room - used)
			return 0;
		memcpy(bytes + used, texts[i], length);
		used += length;
		bytes[used++] = '\0';
	}
	return used;
}

size_t request_line_decode(struct request_line *line, const char *bytes, size_t size)
{
	const char **texts[REQUEST_LINE_TEXTS] = { &line->op, &line->process, &line->reason,
						   &line->path, &line->new_path };
	size_t used = sizeof(line->facts);

	if (used > size)
		return 0;
	memcpy(&line->facts, bytes, used);
	for (size_t i = 0; i < REQUEST_LINE_TEXTS; i++) {
		size_t length = strnlen(bytes + used, size - used);

		if (length == size - used || length >= PATH_MAX)
			return 0;
		*texts[i] = bytes + used;
		used += length + 1;
	}
	return used;
}
