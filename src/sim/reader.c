#include <larder/sim/trace.h>

#include <endian.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/log.h>
#include <larder/base/progress.h>
#include <larder/base/units.h>
#include <larder/base/util.h>
#include <larder/policy/cache.h>

#include "codec.h"
#include "field.h"
#include "layout.h"
#include "survey.h"

#define UTF8_BOM	"\xef\xbb\xbf"
#define MAX_ROW_LENGTH	(SOURCE_BUFFER_SIZE / 2)
#define MAX_TOTAL_BYTES ((uint64_t)1 << 62)
#define QUOTED_LENGTH	60

/* libCacheSim's oracleGeneral, little-endian. */
struct oracle_record {
	uint32_t time;
	uint64_t id;
	uint32_t size;
	int64_t next_access;
} __attribute__((packed));

struct trace_reader {
	const char *name;
	int fd;
	bool owns_fd, binary;
	struct source *file, *source; /* the bottom of the stack, and its top */
	uint64_t file_size;	      /* 0 if unknown */
	uint64_t line;		      /* of the next request, or its record */
	uint64_t requests, bytes;
	const struct config_partitions *partitions; /* NULL if there are none */
	struct layout layout;
	struct row row;
	struct progress progress;
};

__attribute__((format(printf, 3, 4))) static int
refuse(const struct trace_reader *reader, struct problem *problem, const char *format, ...)
{
	char cause[512];
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(cause, sizeof(cause), format, arguments);
	va_end(arguments);
	return problem_set(problem, -EINVAL, "%s: %s %" PRIu64 ": %s", reader->name,
			   reader->binary ? "record" : "line", reader->line, cause);
}

static int cannot_read(const struct trace_reader *reader, int error, struct problem *problem)
{
	if (error == -EBADMSG || error == -ENODATA)
		return problem_set(problem, error, "%s: its %s data is %s; copy the file again",
				   reader->name, reader->source->codec->name,
				   error == -EBADMSG ? "damaged" : "cut short");
	return problem_set(problem, error, "cannot read %s: %s", reader->name, strerror(-error));
}

/* The top of a next access is all zeros or all ones, which no text in UTF-8 or UTF-16 has. */
static bool looks_binary(const struct source *source)
{
	struct oracle_record record;
	uint64_t top;

	if (source_length(source) < sizeof(record))
		return false;
	memcpy(&record, source->next, sizeof(record));
	top = le64toh(record.next_access) >> 32;
	return top < 9 || top == INT32_MAX || top == UINT32_MAX;
}

static int stack_decoders(struct trace_reader *reader)
{
	const struct codec *codec;
	int error = source_fill(reader->source);

	codec = codec_find_compression(reader->source->next, source_length(reader->source));
	if (!error && codec)
		error = source_push(&reader->source, codec);
	if (error)
		return error;
	reader->binary = looks_binary(reader->source);
	codec = codec_find_charset(reader->source->next, source_length(reader->source));
	return codec && !reader->binary ? source_push(&reader->source, codec) : 0;
}

static int start(struct trace_reader *reader, struct problem *problem)
{
	struct problem cause;
	struct stat status;
	int error;

	if (reader->fd < 0 || fstat(reader->fd, &status) < 0)
		return cannot_read(reader, -errno, problem);
	reader->file_size = S_ISREG(status.st_mode) ? status.st_size : 0;
	reader->file = reader->source = source_create(reader->fd);
	if (!reader->source)
		return problem_set(problem, -ENOMEM, "no memory to read %s", reader->name);
	error = stack_decoders(reader);
	if (error)
		return cannot_read(reader, error, problem);
	if (reader->binary)
		return 0;
	if (strncmp(reader->source->next, UTF8_BOM, strlen(UTF8_BOM)) == 0)
		reader->source->next += strlen(UTF8_BOM);
	error = layout_detect(&reader->layout, reader->source, &reader->line, &cause);
	return error ? problem_set(problem, error, "%s: %s", reader->name, cause.text) : 0;
}

int trace_open(const char *path, struct trace_reader **reader, struct problem *problem)
{
	struct trace_reader *new = calloc(1, sizeof(*new));
	int error;

	if (!new)
		return problem_set(problem, -ENOMEM, "no memory to read %s", path);
	progress_init(&new->progress, "Reading");
	new->line = 1;
	new->owns_fd = strcmp(path, "-") != 0;
	new->name = new->owns_fd ? path : "stdin";
	new->fd = new->owns_fd ? open(path, O_RDONLY | O_CLOEXEC) : STDIN_FILENO;
	error = start(new, problem);
	if (error) {
		trace_close(new);
		return error;
	}
	*reader = new;
	return 0;
}

void trace_close(struct trace_reader *reader)
{
	if (!reader)
		return;
	progress_finish(&reader->progress);
	source_destroy(reader->source);
	if (reader->owns_fd && reader->fd >= 0)
		close(reader->fd);
	free(reader);
}

void trace_set_partitions(struct trace_reader *reader, const struct config_partitions *partitions)
{
	reader->partitions = partitions && partitions->count ? partitions : NULL;
}

/* Returns 1, as read_row() does for a request. */
static int read_record(struct trace_reader *reader, struct engine_access *request,
		       struct problem *problem)
{
	struct oracle_record record;

	if (source_length(reader->source) < sizeof(record))
		return refuse(reader, problem, "the file ends inside this oracleGeneral record");
	memcpy(&record, reader->source->next, sizeof(record));
	reader->source->next += sizeof(record);
	reader->line++;
	*request = (struct engine_access){
		.time = le32toh(record.time) * SECOND,
		.id = le64toh(record.id),
		.size = le32toh(record.size),
	};
	return 1;
}

static int refuse_field(const struct trace_reader *reader, struct field field, const char *what,
			const char *remedy, struct problem *problem)
{
	return refuse(reader, problem, "the %s '%.*s' %s", what,
		      (int)MIN(field.length, QUOTED_LENGTH), field.text, remedy);
}

/* A delimiter inside a field that has no quotes would shift every field after it. */
static bool has_extra_field(const struct row *row, size_t width)
{
	for (size_t i = width; width && i < MIN(row->count, ROW_MAX_FIELDS); i++)
		if (row->fields[i].length)
			return true;
	return false;
}

/* Any text may name a reader or a group. Without one, it is 0. */
static uint32_t optional_name(const struct row *row, size_t column)
{
	struct field field = row_field(row, column);

	return field.length ? (uint32_t)field_key(field) : 0;
}

/* The partition that the row names, if the config has it. Otherwise its key is taken as a path. */
static int find_partition(const struct trace_reader *reader, uint32_t *tag, struct problem *problem)
{
	const size_t *columns = reader->layout.columns;
	struct field name = row_field(&reader->row, columns[COLUMN_PARTITION]);
	struct field user = row_field(&reader->row, columns[COLUMN_UID]);
	uint64_t uid = PARTITION_NO_UID;
	char text[PATH_MAX];

	*tag = partition_tag(name.text, name.length);
	if (*tag != PARTITION_DEFAULT && partition_find(reader->partitions, *tag))
		return 0;
	if (user.length && (!field_text(user, text, sizeof(text)) ||
			    units_parse_count(text, &uid) < 0 || uid > PARTITION_NO_UID))
		return refuse_field(reader, user, "uid", "is not a user's number", problem);
	*tag = partition_of(reader->partitions,
			    field_text(reader->row.fields[columns[COLUMN_KEY]], text, sizeof(text)),
			    (uid_t)uid);
	return 0;
}

/* A file is read a second time for this. Of a pipe, only what is in the buffer can be seen. */
static void survey_dates(const struct trace_reader *reader, struct survey *survey)
{
	struct trace_reader *again = NULL;
	struct problem unused;
	char path[32];

	snprintf(path, sizeof(path), "/proc/self/fd/%d", reader->fd);
	if (reader->file_size)
		trace_open(path, &again, &unused);
	if (!again) {
		survey_rows(survey, &reader->layout, reader->source);
		return;
	}
	for (struct source *source = again->source; !survey->proven;) {
		size_t seen = survey_rows(survey, &again->layout, source) - source->next;

		source->next += seen;
		if (!seen || source_fill(source) < 0)
			break;
	}
	trace_close(again);
}

/* A command may read its trace twice, and should not warn twice. */
static bool is_first_warning(void)
{
	static atomic_flag warned = ATOMIC_FLAG_INIT;

	return !atomic_flag_test_and_set(&warned);
}

static void settle_date_order(struct trace_reader *reader, struct field time)
{
	struct survey survey = { 0 };

	survey_dates(reader, &survey);
	reader->layout.time_format.order = survey_result(&survey);
	if (!survey.proven && survey.differs && is_first_warning())
		log_warning("%s: line %" PRIu64
			    ": the date '%.*s' is ambiguous, and is read with the "
			    "%s first; to choose, name its column time_dmy for day/month, or "
			    "time_mdy for month/day",
			    reader->name, reader->line, (int)time.length, time.text,
			    survey_result(&survey) == DATE_DAY_FIRST ? "day" : "month");
}

static int refuse_time(const struct trace_reader *reader, struct field time,
		       struct problem *problem)
{
	const char *remedy = "is neither seconds nor a date like 2024-01-31 12:00:00";
	struct date date;

	if (field_date(time, &date) && date.needs_order)
		remedy = reader->layout.time_format.order == DATE_DAY_FIRST
				 ? "is no date with the day first; if the month is first in every "
				   "row, name the column time_mdy"
				 : "is no date with the month first; if the day is first in every "
				   "row, name the column time_dmy";
	else if (memchr(time.text, ':', MIN(time.length, 3)))
		remedy = "has no date; add a column 'date', or save it like 2024-01-31 12:00:00";
	return refuse_field(reader, time, "time", remedy, problem);
}

static int parse_time(struct trace_reader *reader, int64_t *nanoseconds, struct problem *problem)
{
	const struct layout *layout = &reader->layout;
	char buffer[LAYOUT_TIME_MAX];
	struct field time = layout_time(layout, &reader->row, buffer);
	struct date date;

	/* Only the first time tells: seconds that start lower pass through such numbers too. */
	if (reader->bytes == 0 && layout->time_format.unit == 0 && field_looks_like_days(time) &&
	    is_first_warning())
		log_warning("%s: line %" PRIu64
			    ": the time '%.*s' is read as seconds, but may be a "
			    "spreadsheet's date, in days; name its column time_days or seconds",
			    reader->name, reader->line, (int)MIN(time.length, QUOTED_LENGTH),
			    time.text);
	if (field_time(time, layout->decimal_mark, layout->time_format, nanoseconds))
		return 0;
	if (layout->time_format.order || !field_date(time, &date) || !date.needs_order)
		return refuse_time(reader, time, problem);
	settle_date_order(reader, time);
	if (field_time(time, layout->decimal_mark, layout->time_format, nanoseconds))
		return 0;
	return refuse_time(reader, time, problem);
}

static int parse_row(struct trace_reader *reader, struct engine_access *request,
		     struct problem *problem)
{
	const struct layout *layout = &reader->layout;
	const struct row *row = &reader->row;
	size_t time = layout->columns[COLUMN_TIME], key = layout->columns[COLUMN_KEY];
	size_t size = layout->columns[COLUMN_SIZE];

	if (key >= row->count || !row->fields[key].length)
		return refuse(reader, problem, "the key is missing");
	if (size >= row->count || !row->fields[size].length)
		return refuse(reader, problem, "the size is missing");
	if (time != LAYOUT_ABSENT && (time >= row->count || !row->fields[time].length))
		return refuse(reader, problem, "the time is missing");
	if (has_extra_field(row, layout->width))
		return refuse(reader, problem,
			      "there are %zu fields, not %zu; put quotes around a key with a '%c'",
			      row->count, layout->width, layout->delimiter);
	*request = (struct engine_access){
		.id = field_key(row->fields[key]),
		.reader = optional_name(row, layout->columns[COLUMN_READER]),
		.group = optional_name(row, layout->columns[COLUMN_GROUP]),
	};
	if (!field_size(row->fields[size], layout->decimal_mark, &request->size))
		return refuse_field(reader, row->fields[size], "size",
				    "is not a whole number of bytes", problem);
	if (request->size > CACHE_MAX_FILE_SIZE)
		return refuse_field(reader, row->fields[size], "size", "is not below 256 TiB",
				    problem);
	if (time != LAYOUT_ABSENT && parse_time(reader, &request->time, problem) < 0)
		return -EINVAL;
	return reader->partitions ? find_partition(reader, &request->partition, problem) ?: 1 : 1;
}

/* A spreadsheet's errors, such as #DIV/0! and #N/A, are bad values and not comments. */
static bool is_comment(const struct layout *layout, const char *line)
{
	size_t length;

	if (*line != '#' || layout->columns[COLUMN_KEY] == 0)
		return false;
	length = strspn(line, "#ABCDEFGHIJKLMNOPQRSTUVWXYZ/0!?");
	return length == 1 || layout->delimiter == ' ' || line[length] != layout->delimiter;
}

/* Returns 1 for a request, and 0 for a blank line or a comment. */
static int read_row(struct trace_reader *reader, struct engine_access *request,
		    struct problem *problem)
{
	struct source *source = reader->source;
	struct row *row = &reader->row;
	bool comment = is_comment(&reader->layout, source->next);
	int result = row_split(row, source->next, source->end, source->ended,
			       comment ? '\n' : reader->layout.delimiter);

	if (result == -EAGAIN || (!result && row->next - source->next >= MAX_ROW_LENGTH))
		return refuse(reader, problem, "it is %d KiB or longer, or a quote is left open",
			      MAX_ROW_LENGTH / 1024);
	if (result == -EILSEQ)
		return refuse(reader, problem, "there is a NUL byte; this is not text");
	if (result)
		return refuse(reader, problem, "a quoted field does not end at its closing quote");
	if (!comment && !row_is_blank(row))
		result = parse_row(reader, request, problem);
	source->next += row->next - source->next;
	reader->line += row->lines;
	return result;
}

static int refill(struct trace_reader *reader, struct problem *problem)
{
	int error = source_fill(reader->source);

	progress_update(&reader->progress,
			reader->file_size ? reader->file->file_bytes : reader->requests,
			reader->file_size);
	return error ? cannot_read(reader, error, problem) : 0;
}

int trace_read(struct trace_reader *reader, struct engine_access *requests, int most,
	       struct problem *problem)
{
	struct source *source = reader->source;
	size_t wanted = reader->binary ? sizeof(struct oracle_record) : MAX_ROW_LENGTH;
	int count = 0;

	while (count < most) {
		int result = 0;

		if (source_length(source) < wanted && !source->ended)
			result = refill(reader, problem);
		if (result)
			return result;
		if (!source_length(source))
			break;
		result = reader->binary ? read_record(reader, &requests[count], problem)
					: read_row(reader, &requests[count], problem);
		if (result < 0)
			return result;
		if (result)
			reader->bytes += requests[count++].size;
		if (reader->bytes > MAX_TOTAL_BYTES)
			return refuse(reader, problem, "the sizes so far add up to over 4 EiB");
	}
	reader->requests += count;
	if (!reader->requests)
		return problem_set(problem, -EINVAL, "%s holds no requests", reader->name);
	return count;
}

void trace_last_key(const struct trace_reader *reader, const struct engine_access *last, char *text,
		    size_t size)
{
	struct field key;
	size_t length = 0;

	if (reader->binary) {
		snprintf(text, size, "%" PRIu64, last->id);
		return;
	}
	key = reader->row.fields[reader->layout.columns[COLUMN_KEY]];
	for (size_t i = 0; i < key.length && length + 1 < size; i++) {
		text[length++] = key.text[i];
		i += key.text[i] == '"' && i + 1 < key.length && key.text[i + 1] == '"';
	}
	text[length] = '\0';
}
