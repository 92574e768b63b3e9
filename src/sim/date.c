#include "date.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include <larder/base/util.h>

#define DIGITS "0123456789"
#define HOUR   3600

/* How the months' names start in English, German, French, Spanish, Italian, Portuguese and Dutch.
 */
static const char *const months[] = {
	"jan jän ene gen",
	"feb fév fev",
	"mar mär mrz maa mrt",
	"apr avr abr",
	"may mai mag mei",
	"jun juin giu",
	"jul juil lug",
	"aug aoû ago",
	"sep set",
	"oct okt ott out",
	"nov",
	"dec dez déc dic",
};

#define MORNING	  "am a.m. vorm 上午 午前 오전"
#define AFTERNOON "pm p.m. nachm 下午 午後 오후"
#define FILLERS	  "t de at um à st nd rd th mon tue wed thu fri sat sun 年 月 日 년 월 일"

struct reading {
	int numbers[3], digits[3], count;
	int month; /* from 1 if a word gave it */
	char separator;
	bool morning, afternoon;
};

/* The length of the word among `words` that `text` starts with, or 0. */
static size_t match(const char *text, const char *words)
{
	for (size_t length; (length = strcspn(words, " ")); words += length + !!words[length])
		if (strncasecmp(text, words, length) == 0)
			return length;
	return 0;
}

static const char *skip_blanks(const char *text)
{
	for (size_t length; (length = *text == ' ' ? 1 : match(text, "\u00a0 \u202f"));)
		text += length;
	return text;
}

static size_t word_length(const char *text)
{
	size_t length = 0;

	while (skip_blanks(text + length) == text + length &&
	       (isalpha((unsigned char)text[length]) || text[length] & 0x80))
		length++;
	return length;
}

static bool read_word(struct reading *reading, const char *word, size_t length)
{
	/* A weekday in any language stands first, with a comma after it. */
	if (!reading->count && word[length] == ',')
		return true;
	for (size_t i = 0; i < ARRAY_SIZE(months) && !reading->month; i++)
		if (match(word, months[i])) {
			reading->month = (int)i + 1;
			return true;
		}
	reading->morning |= match(word, MORNING) == length;
	reading->afternoon |= match(word, AFTERNOON) == length;
	return match(word, MORNING " " AFTERNOON) == length || match(word, FILLERS);
}

static bool read_number(struct reading *reading, const char *text, size_t length)
{
	if (reading->count == ARRAY_SIZE(reading->numbers) || length > 4)
		return false;
	if (!reading->count)
		reading->separator = text[length];
	reading->digits[reading->count] = (int)length;
	reading->numbers[reading->count++] = (int)strtol(text, NULL, 10);
	return true;
}

/* Reads up to the time of day or the end, and returns that place. NULL: this is no date. */
static const char *read_day(struct reading *reading, const char *text)
{
	while (*(text = skip_blanks(text))) {
		size_t length = strspn(text, DIGITS);

		if (length && (text[length] == ':' || reading->count + !!reading->month == 3))
			break;
		if (length && !read_number(reading, text, length))
			return NULL;
		if (!length && (length = word_length(text)) && !read_word(reading, text, length))
			return NULL;
		if (!length && !strchr("/-.,", *text))
			return NULL;
		text += MAX(length, 1);
	}
	return text;
}

static bool arrange(const struct reading *reading, struct date *date)
{
	const int *numbers = reading->numbers;
	bool year_first = reading->digits[0] == 4;

	if (reading->count + !!reading->month != 3)
		return false;
	*date = (struct date){
		.year = numbers[year_first ? 0 : reading->count - 1],
		.month = reading->month ?: numbers[1],
		.day = numbers[year_first ? reading->count - 1 : 0],
		/* No locale that writes dots puts the month first. */
		.needs_order = !year_first && !reading->month && reading->separator != '.',
	};
	if (!year_first && reading->digits[reading->count - 1] == 2)
		date->year += date->year < 70 ? 2000 : 1900;
	return date->year >= 1000;
}

/* Reads H:MM, H:MM:SS, and either with dots. The seconds may have a fraction. */
static const char *read_clock(const char *text, long *hours, double *seconds)
{
	char *end;

	*hours = strtol(text, &end, 10);
	if (end - text > 2 || !*end || !strchr(":.", *end))
		return NULL;

	const char mark = *end;
	int fields = 0;

	for (int unit = 60; unit && *end == mark && strspn(end + 1, DIGITS) == 2; unit /= 60) {
		long number = strtol(end + 1, &end, 10);

		if (number > 60)
			return NULL;
		*seconds += (double)(unit * number);
		fields++;
	}
	if (fields == 2 && (*end == '.' || *end == ',')) {
		double weight = 1;

		for (end++; isdigit((unsigned char)*end); end++)
			*seconds += (*end - '0') * (weight /= 10);
	}
	return fields ? end : NULL;
}

/* Reads "PM", "p.m." or Spanish's "p. m.", if one is there. */
static const char *read_meridiem(struct reading *reading, const char *text)
{
	size_t length = match(text, MORNING " " AFTERNOON " a. p.");

	reading->morning |= match(text, MORNING " a.") > 0;
	reading->afternoon |= match(text, AFTERNOON " p.") > 0;
	text = skip_blanks(text + length);
	return length ? skip_blanks(text + match(text, "m.")) : text;
}

static bool read_time(struct reading *reading, const char *text, double *seconds)
{
	struct tm zone = { 0 };
	long hours = 0;

	if (*text && !(text = read_clock(text, &hours, seconds)))
		return false;
	text = read_meridiem(reading, skip_blanks(text));
	text += match(text, "utc gmt uhr");
	if (*text && !(text = strptime(text, "%z", &zone)))
		return false;
	if (hours > (reading->morning || reading->afternoon ? 12 : 24))
		return false;
	if (reading->morning || reading->afternoon)
		hours = hours % 12 + (reading->afternoon ? 12 : 0);
	*seconds += (double)(hours * HOUR - zone.tm_gmtoff);
	return !*text;
}

bool date_parse(const char *text, struct date *date)
{
	struct reading reading = { .count = 0 };
	const char *rest = read_day(&reading, text);

	return rest && arrange(&reading, date) && read_time(&reading, rest, &date->seconds);
}

bool date_seconds(const struct date *date, enum date_order order, double *seconds)
{
	bool swapped = date->needs_order && order == DATE_MONTH_FIRST;
	int day = swapped ? date->month : date->day, month = swapped ? date->day : date->month;
	struct tm parts = { .tm_year = date->year - 1900, .tm_mon = month - 1, .tm_mday = day };

	*seconds = (double)timegm(&parts) + date->seconds;
	/* timegm() carries a day that the month lacks into the next month. */
	return (order || !date->needs_order) && parts.tm_mday == day && parts.tm_mon == month - 1;
}
