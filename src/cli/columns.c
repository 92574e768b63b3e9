#include "columns.h"

#include <locale.h>
#include <stdint.h>
#include <string.h>
#include <wchar.h>

#define ELLIPSIS       "..."
#define ELLIPSIS_WIDTH 3

struct character {
	size_t length;
	int width;
};

/* The user's locale may be one without UTF-8. A character of unknown width counts as wide. */
static int width_of(const char *bytes, size_t length)
{
	static locale_t utf8;
	wchar_t wide;

	if (!utf8)
		utf8 = newlocale(LC_CTYPE_MASK, "C.UTF-8", (locale_t)0);

	locale_t former = uselocale(utf8);
	int width = mbrtowc(&wide, bytes, length, &(mbstate_t){ 0 }) == length ? wcwidth(wide) : -1;

	uselocale(former);
	return width < 0 ? 2 : width;
}

static struct character character_at(const char *text)
{
	size_t length = 1;

	while ((text[length] & 0xc0) == 0x80)
		length++;
	return (struct character){ length, length == 1 ? 1 : width_of(text, length) };
}

/* Returns the length of the longest start that fits in `*width`, and makes that its width. */
static size_t fit(const char *text, int *width)
{
	size_t length = 0;
	int used = 0;

	while (text[length]) {
		struct character next = character_at(text + length);

		if (next.width > *width - used)
			break;
		used += next.width;
		length += next.length;
	}
	*width = used;
	return length;
}

int columns_of(const char *text)
{
	int width = INT32_MAX;

	fit(text, &width);
	return width;
}

int columns_print_start(FILE *out, int width, const char *text)
{
	int dots = columns_of(text) > width && width > ELLIPSIS_WIDTH ? ELLIPSIS_WIDTH : 0;
	int used = width - dots;

	fwrite(text, 1, fit(text, &used), out);
	fputs(dots ? ELLIPSIS : "", out);
	return used + dots;
}

void columns_print_end(FILE *out, int width, const char *text)
{
	int excess = columns_of(text) - width;

	if (excess > 0 && width > ELLIPSIS_WIDTH) {
		fputs(ELLIPSIS, out);
		excess += ELLIPSIS_WIDTH;
	}
	while (excess > 0 && *text) {
		struct character next = character_at(text);

		excess -= next.width;
		text += next.length;
	}
	fputs(text, out);
}

void columns_print_wrapped(FILE *out, int width, const char *label, const char *text)
{
	int indent = (int)strlen(label);

	do {
		int room = width > indent + 1 ? width - indent : INT32_MAX;
		size_t length = fit(text, &room);
		const char *blank = text[length] ? memrchr(text, ' ', length + 1) : NULL;

		if (blank)
			length = (size_t)(blank - text);
		fprintf(out, "%-*s%.*s\n", indent, label, (int)length, text);
		label = "";
		text += length + (blank != NULL);
	} while (*text);
}
