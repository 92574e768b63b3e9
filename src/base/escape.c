#include <larder/base/escape.h>

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define BYTE_ORDER_MARK 0xfeff /* invisible, and dropped by whatever reads the text again */

/* The length of the UTF-8 character at `bytes`, or 0 if there is none. */
static size_t decode(const char *bytes, uint32_t *character)
{
	static const uint32_t smallest[] = { 0, 0, 0x80, 0x800, 0x10000 };
	unsigned char first = (unsigned char)bytes[0];
	size_t length;

	*character = first;
	if (first < 0x80)
		return 1;
	if (first < 0xc0 || first > 0xf4)
		return 0;
	length = 2 + (first >= 0xe0) + (first >= 0xf0);
	*character &= 0x7fU >> length;
	for (size_t i = 1; i < length; i++) {
		if ((bytes[i] & 0xc0) != 0x80)
			return 0;
		*character = *character << 6 | (bytes[i] & 0x3f);
	}
	if (*character < smallest[length] || *character > 0x10ffff)
		return 0;
	return *character >= 0xd800 && *character <= 0xdfff ? 0 : length;
}

static bool is_harmless(uint32_t character)
{
	bool controls = character < 0x20 || (character >= 0x7f && character <= 0x9f);
	bool reorders = (character >= 0x2028 && character <= 0x202e) ||
			(character >= 0x2066 && character <= 0x2069);

	return !controls && !reorders && character != BYTE_ORDER_MARK;
}

char *escape_text(char *text, size_t size, const char *bytes)
{
	size_t used = 0;

	while (*bytes) {
		char piece[ESCAPED_SIZE(1)] = "\\\\";
		uint32_t character;
		size_t length = decode(bytes, &character);

		if (length == 0 || !is_harmless(character)) {
			snprintf(piece, sizeof(piece), "\\x%02x", (unsigned char)*bytes);
			length = 1;
		} else if (character != '\\') {
			memcpy(piece, bytes, length);
			piece[length] = '\0';
		}
		if (used + strlen(piece) >= size)
			break;
		used = (size_t)(stpcpy(text + used, piece) - text);
		bytes += length;
	}
	text[used] = '\0';
	return text;
}

char *escape_undo(char *text)
{
	char *output = text;

	for (const char *input = text; *input; input++) {
		if (strncmp(input, "\\x", 2) == 0 && strspn(input + 2, "0123456789abcdef") >= 2) {
			*output++ = (char)strtol((char[]){ input[2], input[3], '\0' }, NULL, 16);
			input += 3;
		} else {
			input += strncmp(input, "\\\\", 2) == 0;
			*output++ = *input;
		}
	}
	*output = '\0';
	return text;
}

bool escape_is_utf8(const char *bytes)
{
	while (*bytes) {
		uint32_t character;
		size_t length = decode(bytes, &character);

		if (length == 0)
			return false;
		bytes += length;
	}
	return true;
}
