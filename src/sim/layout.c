#include "layout.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include <larder/base/util.h>

/* Lines that are searched for the header: a title and notes may stand above it. */
#define MAX_PREAMBLE 64
/* The columns of a trace that has no header. */
#define BARE_COLUMNS (COLUMN_SIZE + 1)

static const char delimiters[] = "\t,;| ";

/* In lower case, letters and digits only. Where a header has several, the earliest here wins. */
static const char *const *const names[COLUMN_COUNT] = {
	[COLUMN_TIME] =
		(const char *const[]){ "time", "timestamp", "ts", "times", "seconds", "timeseconds",
				       "clocktime", "timedmy", "timemdy", "timedays", NULL },
	[COLUMN_KEY] =
		(const char *const[]){ "key", "path", "objid", "objectid", "object", "fileid",
				       "file", "filename", "url", "lbn", "id", "name", NULL },
	[COLUMN_SIZE] = (const char *const[]){ "size", "objsize", "objectsize", "filesize",
					       "sizebytes", "bytes", "length", NULL },
	[COLUMN_READER] = (const char *const[]){ "reader", NULL },
	[COLUMN_GROUP] = (const char *const[]){ "group", NULL },
	[COLUMN_UID] = (const char *const[]){ "uid", NULL },
	[COLUMN_PARTITION] = (const char *const[]){ "partition", NULL },
	[COLUMN_DATE] = (const char *const[]){ "date", NULL },
};

static bool is_named(struct field field, const char *name)
{
	for (size_t i = 0; i < field.length; i++) {
		unsigned char c = field.text[i];

		if (isalnum(c) && tolower(c) != *name++)
			return false;
	}
	return !*name;
}

/* Returns how many fields have the best name that there is. */
static size_t find_column(const struct row *row, enum column column, size_t *index)
{
	size_t found = 0;

	*index = LAYOUT_ABSENT;
	for (const char *const *name = names[column]; *name && !found; name++) {
		for (size_t i = 0; i < MIN(row->count, ROW_MAX_FIELDS); i++) {
			if (is_named(row->fields[i], *name)) {
				*index = i;
				found++;
			}
		}
	}
	return found;
}

enum finding {
	FOUND_NOTHING,
	FOUND_PART_OF_HEADER,
	FOUND_TWICE,
	FOUND_HEADER,
	FOUND_REQUEST
};

static struct time_format named_format(struct field name)
{
	if (is_named(name, "timedmy"))
		return (struct time_format){ .order = DATE_DAY_FIRST };
	if (is_named(name, "timemdy"))
		return (struct time_format){ .order = DATE_MONTH_FIRST };
	if (is_named(name, "timedays"))
		return (struct time_format){ .unit = 24 * 3600 };
	return (struct time_format){ .unit = is_named(name, "seconds") ||
					     is_named(name, "timeseconds") };
}

static enum finding read_header(struct layout *layout, const struct row *row)
{
	size_t found[COLUMN_COUNT], most = 0;

	for (enum column column = 0; column < COLUMN_COUNT; column++) {
		found[column] = find_column(row, column, &layout->columns[column]);
		if (column != COLUMN_DATE)
			most = MAX(most, found[column]);
	}
	layout->time_format = (struct time_format){ 0 };
	if (found[COLUMN_TIME])
		layout->time_format = named_format(row->fields[layout->columns[COLUMN_TIME]]);
	layout->width = row->count;
	if (found[COLUMN_KEY] && found[COLUMN_SIZE])
		return most > 1 ? FOUND_TWICE : FOUND_HEADER;
	return found[COLUMN_TIME] && (found[COLUMN_KEY] || found[COLUMN_SIZE])
		       ? FOUND_PART_OF_HEADER
		       : FOUND_NOTHING;
}

/* Without a header: time, key, size. Only webcachesim's blanks may have more after them. */
static enum finding read_request(struct layout *layout, const struct row *row)
{
	bool blanks = layout->delimiter == ' ';
	struct date date;
	uint64_t size;
	int64_t time;

	for (enum column column = 0; column < COLUMN_COUNT; column++)
		layout->columns[column] = column < BARE_COLUMNS ? column : LAYOUT_ABSENT;
	layout->width = blanks ? 0 : BARE_COLUMNS;
	if (row->count < BARE_COLUMNS || (row->count > BARE_COLUMNS && !blanks) ||
	    !(field_time(row->fields[COLUMN_TIME], layout->decimal_mark, layout->time_format,
			 &time) ||
	      field_date(row->fields[COLUMN_TIME], &date)) ||
	    !field_size(row->fields[COLUMN_SIZE], layout->decimal_mark, &size))
		return FOUND_NOTHING;
	return FOUND_REQUEST;
}

static enum finding examine(struct layout *layout, const struct source *source, struct row *row)
{
	bool comment = *source->next == '#';
	enum finding best = FOUND_NOTHING;

	for (const char *delimiter = delimiters; *delimiter; delimiter++) {
		enum finding finding;

		if (row_split(row, source->next + comment, source->end, source->ended, *delimiter))
			continue;
		layout->delimiter = *delimiter;
		layout->decimal_mark = *delimiter == ';' ? ',' : '.';
		finding = read_header(layout, row);
		/* A sentence may hold the words "file" and "size". */
		if (*delimiter == ' ' && (comment || row->count > BARE_COLUMNS) &&
		    layout->columns[COLUMN_TIME] > BARE_COLUMNS)
			finding = FOUND_NOTHING;
		if (finding == FOUND_NOTHING && !comment)
			finding = read_request(layout, row);
		if (finding > FOUND_PART_OF_HEADER)
			return finding;
		if (!comment)
			best = MAX(best, finding);
	}
	return best;
}

static void skip_line(struct source *source)
{
	source->next += strcspn(source->next, "\r\n");
	source->next += *source->next == '\r';
	source->next += *source->next == '\n';
}

static int refuse(struct problem *problem, uint64_t line, const char *cause)
{
	return problem_set(problem, -EINVAL,
			   "line %" PRIu64 ": %s; a trace has a header that names its 'key' and "
			   "'size' columns, or lines of 'time key size'",
			   line, cause);
}

int layout_detect(struct layout *layout, struct source *source, uint64_t *line,
		  struct problem *problem)
{
	uint64_t unexplained = 0; /* the first line of text that only a header would excuse */
	struct row row;

	for (; *line <= MAX_PREAMBLE && source_length(source); ++*line) {
		char first = source->next[strspn(source->next, " \t")];
		enum finding finding = examine(layout, source, &row);

		if (finding == FOUND_HEADER) {
			source->next += row.next - source->next;
			*line += row.lines;
			return 0;
		}
		if (finding == FOUND_TWICE)
			return refuse(problem, *line, "two columns have the same name");
		if (finding == FOUND_PART_OF_HEADER)
			return refuse(problem, *line, "the header lacks a key or a size");
		if (finding == FOUND_REQUEST && !unexplained)
			return 0;
		if (finding == FOUND_REQUEST)
			break;
		if (!unexplained && first != '#' && first != '\r' && first != '\n')
			unexplained = *line;
		skip_line(source);
	}
	if (!unexplained && !source_length(source) && source->ended)
		return 0;
	return refuse(problem, unexplained ?: *line, "this is neither a header nor a request");
}

struct field layout_time(const struct layout *layout, const struct row *row,
			 char buffer[LAYOUT_TIME_MAX])
{
	struct field time = row_field(row, layout->columns[COLUMN_TIME]);
	struct field date = row_field(row, layout->columns[COLUMN_DATE]);

	if (!date.length || !memchr(time.text, ':', MIN(time.length, 3)))
		return time;
	snprintf(buffer, LAYOUT_TIME_MAX, "%.*s %.*s", (int)date.length, date.text,
		 (int)time.length, time.text);
	return (struct field){ buffer, strlen(buffer) };
}
