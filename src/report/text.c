/* Names and numbers, for a person who reads HTML. */
#include "private.h"

#include <inttypes.h>

void text_write(FILE *page, const char *text)
{
	for (; *text; text++) {
		if (*text == '<' || *text == '>' || *text == '&' || *text == '"')
			fprintf(page, "&#%d;", *text);
		else
			fputc(*text, page);
	}
}

struct units_text text_count(uint64_t count)
{
	struct units_text result = { 0 };
	char digits[24], *output = result.text;
	int length = snprintf(digits, sizeof(digits), "%" PRIu64, count);

	for (int i = 0; i < length; i++) {
		if (i && (length - i) % 3 == 0)
			*output++ = ',';
		*output++ = digits[i];
	}
	return result;
}

struct units_text text_percent(double fraction)
{
	struct units_text result;

	snprintf(result.text, sizeof(result.text), "%.1f%%", 100 * fraction);
	return result;
}

struct units_text text_duration(double seconds)
{
	static const struct {
		const char *name;
		double seconds, from;
	} units[] = {
		{ "days", 86400, 2 }, { "h", 3600, 2 },	 { "min", 60, 2 },
		{ "s", 1, 1 },	      { "ms", 1e-3, 1 }, { "µs", 1e-6, 0 },
	};
	struct units_text result;
	size_t i = 0;

	while (i + 1 < ARRAY_SIZE(units) && seconds < units[i].from * units[i].seconds)
		i++;
	seconds /= units[i].seconds;
	snprintf(result.text, sizeof(result.text), "%.*f %s", seconds < 100, seconds,
		 units[i].name);
	return result;
}
