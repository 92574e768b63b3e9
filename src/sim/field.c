#include "field.h"

#include <ctype.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <xxhash.h>

#include <larder/base/clock.h>
#include <larder/base/units.h>
#include <larder/base/util.h>

#define MAX_DIGITS 19 /* always fit 64 bits */
#define MAX_TEXT   96
/* A spreadsheet's numbers for the first days of 1970, 2000 and 2100. */
#define DAY_OF_1970 25569
#define DAY_OF_2000 36526
#define DAY_OF_2100 73051
#define MAX_SECONDS (INT64_MAX / SECOND)

static bool is_digit(char c)
{
	return c >= '0' && c <= '9';
}

static bool plain_number(struct field field, uint64_t *number)
{
	uint64_t value = 0;

	if (!field.length || field.length > MAX_DIGITS)
		return false;
	for (size_t i = 0; i < field.length; i++) {
		if (!is_digit(field.text[i]))
			return false;
		value = value * 10 + (field.text[i] - '0');
	}
	*number = value;
	return true;
}

/* A number is its own id, so a trace gives the same results as text and as oracleGeneral. */
uint64_t field_key(struct field field)
{
	uint64_t id;

	if (plain_number(field, &id) && (field.text[0] != '0' || field.length == 1))
		return id;
	return XXH3_64bits(field.text, field.length);
}

char *field_text(struct field field, char *text, size_t size)
{
	char *end = text;

	if (field.length >= size)
		return NULL;
	for (size_t i = 0; i < field.length; i++) {
		*end++ = field.text[i];
		i += field.text[i] == '"' && i + 1 < field.length && field.text[i + 1] == '"';
	}
	*end = '\0';
	return text;
}

/* The length of the thousands separator at `text`, if exactly three digits follow it. */
static size_t separator_length(const char *text, char decimal_mark)
{
	const char *const separators[] = {
		decimal_mark == '.' ? "," : ".", " ", "'", "\u00a0", "\u202f", "\u2019",
	};

	for (size_t i = 0; i < ARRAY_SIZE(separators); i++) {
		size_t length = strlen(separators[i]);

		if (strncmp(text, separators[i], length) == 0 &&
		    strspn(text + length, "0123456789") == 3)
			return length;
	}
	return 0;
}

static bool copy(struct field field, char text[MAX_TEXT])
{
	if (!field.length || field.length >= MAX_TEXT)
		return false;
	memcpy(text, field.text, field.length);
	text[field.length] = '\0';
	return true;
}

/* Rewrites a number as C spells it. */
static void normalise(char *text, char decimal_mark)
{
	size_t digits = strspn(text, "0123456789");
	char *in = text + digits, *out = in;

	if (digits >= 1 && digits <= 3 && *text != '0')
		for (size_t skip; (skip = separator_length(in, decimal_mark)); in += skip + 3)
			out = (char *)memmove(out, in + skip, 3) + 3;
	memmove(out, in, strlen(in) + 1);
	if (*out == ',')
		*out = '.';
}

static bool real_number(const char *text, double *number)
{
	char *end;

	*number = strtod(text, &end);
	return end != text && !*end && isfinite(*number);
}

bool field_size(struct field field, char decimal_mark, uint64_t *size)
{
	char text[MAX_TEXT];
	double number;

	if (plain_number(field, size))
		return true;
	if (!copy(field, text))
		return false;
	normalise(text, decimal_mark);
	if (!real_number(text, &number))
		return isalpha((unsigned char)text[strlen(text) - 1]) &&
		       units_parse_size(text, size) == 0;
	if (number < 0 || number != floor(number))
		return false;
	*size = number < 0x1p63 ? (uint64_t)number : UINT64_MAX;
	return true;
}

/* What may follow the seconds: a fraction, then a time zone. */
static bool date_tail(char *text, double *seconds)
{
	struct tm zone = { 0 };

	if (*text == '.' && is_digit(text[1]))
		*seconds += strtod(text, &text);
	if (*text)
		text = strptime(text, " %z", &zone);
	*seconds -= (double)zone.tm_gmtoff;
	return text && !*text;
}

static bool iso_date(const char *text, double *seconds)
{
	static const char *const formats[] = {
		"%Y-%m-%dT%T", "%Y-%m-%d %T", "%Y/%m/%d %T", "%Y-%m-%d %R", "%Y-%m-%d",
	};

	if (strspn(text, "0123456789") != 4)
		return false;
	for (size_t i = 0; i < ARRAY_SIZE(formats); i++) {
		struct tm parts = { 0 };
		char *tail = strptime(text, formats[i], &parts);

		if (tail) {
			*seconds = (double)timegm(&parts);
			return date_tail(tail, seconds);
		}
	}
	return false;
}

bool field_date(struct field field, struct date *date)
{
	char text[MAX_TEXT];

	return copy(field, text) && date_parse(text, date);
}

bool field_looks_like_days(struct field field)
{
	const size_t digits = 5;
	uint64_t days;

	return (field.length == digits ||
		(field.length > digits && strchr(".,", field.text[digits]))) &&
	       plain_number((struct field){ field.text, digits }, &days) && days >= DAY_OF_2000 &&
	       days < DAY_OF_2100;
}

bool field_time(struct field field, char decimal_mark, struct time_format format,
		int64_t *nanoseconds)
{
	const int64_t most = MAX_SECONDS;
	char text[MAX_TEXT];
	struct date date;
	uint64_t whole;
	double seconds;

	if (format.unit <= 1 && plain_number(field, &whole)) {
		*nanoseconds = (int64_t)MIN(whole, (uint64_t)most) * SECOND;
		return true;
	}
	if (!copy(field, text))
		return false;
	normalise(text, decimal_mark);
	if (real_number(text, &seconds))
		seconds = format.unit > 1 ? (seconds - DAY_OF_1970) * format.unit : seconds;
	else if (!iso_date(text, &seconds) &&
		 !(field_date(field, &date) && date_seconds(&date, format.order, &seconds)))
		return false;
	*nanoseconds = llround(MAX(MIN(seconds, (double)most), (double)-most) * SECOND);
	return true;
}
