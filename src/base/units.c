#include <larder/base/units.h>

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include <larder/base/clock.h>
#include <larder/base/util.h>

#define MINUTE (60 * SECOND)
#define HOUR   (60 * MINUTE)
#define DAY    (24 * HOUR)
#define WEEK   (7 * DAY)

#define SIZE_LIMIT ((uint64_t)1 << 62)
#define TIME_LIMIT ((uint64_t)(36525 * DAY))

/* Decimals past the twelfth are ignored. */
#define DECIMAL_SCALE 1000000000000ULL

struct unit {
	uint64_t factor;
	const char *names[8]; /* the first is the one printed */
};

/* Each table rises, and ends with a factor of 0. */
static const struct unit size_units[] = {
	{ 1, { "", "B", "byte", "bytes" } },
	{ KIB, { "K", "KiB", "KB", "Ki", "kilobyte", "kilobytes" } },
	{ MIB, { "M", "MiB", "MB", "Mi", "megabyte", "megabytes" } },
	{ GIB, { "G", "GiB", "GB", "Gi", "gigabyte", "gigabytes", "gig", "gigs" } },
	{ GIB << 10, { "T", "TiB", "TB", "Ti", "terabyte", "terabytes" } },
	{ GIB << 20, { "P", "PiB", "PB", "Pi" } },
	{ GIB << 30, { "E", "EiB", "EB", "Ei" } },
	{ 0 },
};

static const struct unit time_units[] = {
	{ 1, { "ns" } },
	{ 1000, { "us" } },
	{ MILLISECOND, { "ms", "msec", "millisecond", "milliseconds" } },
	{ SECOND, { "s", "", "sec", "secs", "second", "seconds" } },
	{ MINUTE, { "m", "min", "mins", "minute", "minutes" } },
	{ HOUR, { "h", "hr", "hrs", "hour", "hours" } },
	{ DAY, { "d", "day", "days" } },
	{ WEEK, { "w", "week", "weeks" } },
	{ 0 },
};

/* Kept as integers, so that "0.1s" is exact and the locale plays no part. */
struct decimal {
	uint64_t whole;
	uint64_t part; /* of DECIMAL_SCALE */
};

static const char *skip_blanks(const char *text)
{
	return text + strspn(text, " \t");
}

/* Reads a number and the blanks around it. */
static int read_decimal(const char **cursor, struct decimal *number)
{
	const char *text = skip_blanks(*cursor);
	uint64_t weight = DECIMAL_SCALE;

	*number = (struct decimal){ 0 };
	if (!isdigit((unsigned char)text[*text == '.']))
		return -EINVAL;
	for (; isdigit((unsigned char)*text); text++)
		if (__builtin_mul_overflow(number->whole, 10, &number->whole) ||
		    __builtin_add_overflow(number->whole, *text - '0', &number->whole))
			return -ERANGE;
	if (*text == '.')
		for (text++; isdigit((unsigned char)*text); text++) {
			weight /= 10;
			number->part += weight * (uint64_t)(*text - '0');
		}
	*cursor = skip_blanks(text);
	return 0;
}

static const struct unit *find_unit(const struct unit *units, const char *name, size_t length)
{
	for (const struct unit *unit = units; unit->factor; unit++)
		for (size_t i = 0; i < ARRAY_SIZE(unit->names) && unit->names[i]; i++)
			if (strlen(unit->names[i]) == length &&
			    strncasecmp(unit->names[i], name, length) == 0)
				return unit;
	return NULL;
}

/* Reads a number and its unit. */
static int read_quantity(const char **cursor, const struct unit *units, uint64_t limit,
			 uint64_t *value)
{
	const struct unit *unit;
	struct decimal number;
	size_t length = 0;
	int error = read_decimal(cursor, &number);

	if (error)
		return error;
	while (isalpha((unsigned char)(*cursor)[length]))
		length++;
	unit = find_unit(units, *cursor, length);
	*cursor = skip_blanks(*cursor + length);
	if (!unit || (length == 0 && **cursor))
		return -EINVAL;
	if (number.whole > limit / unit->factor)
		return -ERANGE;
	*value = number.whole * unit->factor +
		 (uint64_t)((long double)number.part * unit->factor / DECIMAL_SCALE);
	return *value > limit ? -ERANGE : 0;
}

int units_parse_size(const char *text, uint64_t *bytes)
{
	uint64_t value;
	int error = read_quantity(&text, size_units, SIZE_LIMIT, &value);

	if (error)
		return error;
	if (*text)
		return -EINVAL;
	*bytes = value;
	return 0;
}

bool units_size_lacks_unit(const char *text)
{
	struct decimal number;

	return read_decimal(&text, &number) == 0 && !*text && (number.whole || number.part) &&
	       number.whole < MIB;
}

int units_parse_time(const char *text, int64_t *nanoseconds)
{
	const char *first = text;
	uint64_t total = 0;

	do {
		const char *term = text;
		uint64_t value;
		int error = read_quantity(&text, time_units, TIME_LIMIT - total, &value);

		if (error)
			return error;
		/* Only a number that stands alone may go without a unit: "1h30" is unclear. */
		if (term != first && !term[strspn(term, "0123456789. \t")])
			return -EINVAL;
		total += value;
	} while (*text);
	*nanoseconds = (int64_t)total;
	return 0;
}

int units_parse_count(const char *text, uint64_t *count)
{
	struct decimal number;
	int error = strchr(text, '.') ? -EINVAL : read_decimal(&text, &number);

	if (error)
		return error;
	if (*text)
		return -EINVAL;
	*count = number.whole;
	return 0;
}

int units_parse_percent(const char *text, double *fraction)
{
	struct decimal number;
	int error = read_decimal(&text, &number);

	if (error)
		return error;
	if (*text != '%' || *skip_blanks(text + 1))
		return -EINVAL;
	*fraction = ((double)number.whole * DECIMAL_SCALE + (double)number.part) /
		    (100.0 * DECIMAL_SCALE);
	return 0;
}

int units_parse_ratio(const char *text, double *fraction)
{
	char with_sign[32];

	if (units_parse_percent(text, fraction) != 0) {
		if (snprintf(with_sign, sizeof(with_sign), "%s%%", text) >=
			    (int)sizeof(with_sign) ||
		    units_parse_percent(with_sign, fraction) != 0 || *fraction == 0.01)
			return -EINVAL;
		if (*fraction < 0.01)
			*fraction *= 100;
	}
	return *fraction > 1 ? -ERANGE : 0;
}

struct units_text units_size(uint64_t bytes)
{
	const struct unit *unit = size_units;
	struct units_text result;

	while (unit[1].factor && bytes >= unit[1].factor)
		unit++;
	snprintf(result.text, sizeof(result.text), "%.*f %s", unit->factor > 1,
		 (double)bytes / (double)unit->factor, unit->names[1]);
	return result;
}

/* In the largest unit that divides `value`, except that weeks are given in days. */
static struct units_text format_exactly(uint64_t value, const struct unit *unit)
{
	struct units_text result = { "0" };

	if (value == 0)
		return result;
	while (unit[1].factor && unit[1].factor != WEEK && value % unit[1].factor == 0)
		unit++;
	snprintf(result.text, sizeof(result.text), "%" PRIu64 "%s", value / unit->factor,
		 unit->names[0]);
	return result;
}

struct units_text units_exact_size(uint64_t bytes)
{
	return format_exactly(bytes, size_units);
}

struct units_text units_time(int64_t nanoseconds)
{
	/* People say "60s", and the manual does. */
	if (nanoseconds == MINUTE)
		return (struct units_text){ "60s" };
	return format_exactly((uint64_t)nanoseconds, time_units);
}

struct units_text units_percent(double fraction)
{
	struct units_text result;
	size_t length;

	snprintf(result.text, sizeof(result.text) - 1, "%.12f", fraction * 100);
	length = strlen(result.text);
	while (result.text[length - 1] == '0')
		length--;
	if (result.text[length - 1] == '.')
		length--;
	memcpy(result.text + length, "%", 2);
	return result;
}
