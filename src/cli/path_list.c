/*
 * A name may hold any byte, so a line that names a file as it stands is never read as anything
 * else. Only the lines that could be read otherwise are looked up, since a list may have millions.
 */
#include "path_list.h"

#include <ctype.h>
#include <errno.h>
#include <glob.h>
#include <jansson.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include <larder/base/log.h>
#include <larder/base/path.h>
#include <larder/base/text_file.h>
#include <larder/base/util.h>
#include <larder/base/variables.h>

#define BLANKS	       " \t"
#define NO_BREAK_SPACE "\u00a0"
#define DELIMITERS     "\t,;|"
#define HEX_DIGITS     "0123456789abcdefABCDEF"
#define MD5_DIGITS     32
#define TITLES_MAX     8

struct reader {
	struct targets *targets;
	const char *name;
	size_t line;
	bool has_path;	/* and so the titles and the header are behind */
	char delimiter; /* of a table, or 0 */
	size_t column;	/* of the paths in a table */
	struct {
		const char *text;
		size_t line;
	} titles[TITLES_MAX];
	size_t title_count;
};

static bool exists(const char *path)
{
	struct stat status;

	return lstat(path, &status) == 0;
}

static size_t match(const char *text, const char *prefix)
{
	return strncmp(text, prefix, strlen(prefix)) == 0 ? strlen(prefix) : 0;
}

static const char *skip_blanks(const char *text, char delimiter)
{
	for (size_t length; *text != delimiter && (length = match(text, " ") + match(text, "\t") +
							    match(text, NO_BREAK_SPACE));)
		text += length;
	return text;
}

/* Copies a text in quotes, in which CSV doubles a quote. Returns what follows it, or NULL. */
static const char *copy_quoted(char field[PATH_MAX], const char *text)
{
	static const char *const quotes[][2] = {
		{ "\"", "\"" }, { "'", "'" }, { "\u201c", "\u201d" }, { "\u2018", "\u2019" }
	};

	for (size_t i = 0; i < ARRAY_SIZE(quotes); i++) {
		const char *close = quotes[i][1], *cursor = text + match(text, quotes[i][0]);

		for (size_t used = 0; cursor != text && *cursor && used < PATH_MAX; used++) {
			if (match(cursor, close) && !match(cursor += strlen(close), close)) {
				field[used] = '\0';
				return cursor;
			}
			field[used] = *cursor++;
		}
	}
	return NULL;
}

/* Copies a field without its blanks, quotes and comment. Returns the next field, or NULL. */
static const char *copy_field(char field[PATH_MAX], const char *text, char delimiter)
{
	const char *start = skip_blanks(text, delimiter), *end = start;
	const char *cursor = copy_quoted(field, start);

	if (cursor)
		cursor = skip_blanks(cursor, delimiter);
	if (!cursor || (*cursor && *cursor != delimiter && !strchr("#,;", *cursor))) {
		for (cursor = start; *cursor && *cursor != delimiter;) {
			const char *next = skip_blanks(cursor, delimiter);

			if (next != cursor && *next == '#' && !delimiter)
				break;
			cursor = next == cursor ? (end = cursor + 1) : next;
		}
		snprintf(field, PATH_MAX, "%.*s", (int)(end - start), start);
	}
	return delimiter && *cursor == delimiter ? cursor + 1 : NULL;
}

/* As a shell reads a backslash before a blank. Any other is Windows's slash. */
static void undo_backslashes(char *path)
{
	char *output = path;

	for (const char *input = path; *input; input++) {
		if (*input == '\\' && input[1] && strchr(" ()[]&'#$", input[1]))
			*output++ = *++input;
		else
			*output++ = (char)(*input == '\\' ? '/' : *input);
	}
	*output = '\0';
}

/* Turns a file: URL, as file managers copy them, into its path. Returns whether it was one. */
static bool undo_url(char *path)
{
	size_t prefix = match(path, "file:///") ?: match(path, "file://localhost/");
	char *output = path;

	if (!prefix || exists(path))
		return false;
	for (const char *input = path + prefix - 1; *input; input++) {
		if (*input == '%' && strspn(input + 1, HEX_DIGITS) >= 2 && !match(input, "%00")) {
			*output++ = (char)strtol((char[]){ input[1], input[2], '\0' }, NULL, 16);
			input += 2;
		} else {
			*output++ = *input;
		}
	}
	*output = '\0';
	return true;
}

/* Turns a field into a path, unless it names a file as it stands. */
static int expand(char path[PATH_MAX], struct problem *problem)
{
	char expanded[PATH_MAX];

	if (undo_url(path) || (*path != '~' && !strpbrk(path, "$\\")) || exists(path))
		return 0;

	/* A name that holds a dollar sign may simply be missing, which the daemon will report. */
	int error = variables_expand(expanded, PATH_MAX, path, VARIABLES_BACKSLASH, problem);

	if (error && (error != -ENOENT || *path == '$'))
		return error;
	undo_backslashes(expanded);
	if (path_expand_home(path, expanded) != 0)
		memcpy(path, expanded, strlen(expanded) + 1);
	return 0;
}

/* The rank of a header's word for the column of paths, from 1 for the surest, or else 0. */
static size_t rank_heading(const char *field)
{
	static const char *const headings[] = {
		"path",	 "paths",    "filepath",  "fullpath", "fullname",  "pathname", "file",
		"files", "filename", "filenames", "key",      "directory", "name",
	};
	char word[32];
	size_t used = 0;

	for (; *field && used + 1 < sizeof(word); field++)
		if (!strchr(" _-:", *field))
			word[used++] = (char)tolower((unsigned char)*field);
	word[used] = '\0';
	for (size_t i = 0; i < ARRAY_SIZE(headings); i++)
		if (strcmp(word, headings[i]) == 0)
			return i + 1;
	return 0;
}

/* The rank of a field that names a file is 1. */
static size_t rank_path(const char *field)
{
	char path[PATH_MAX];
	struct problem unused;

	snprintf(path, sizeof(path), "%s", field);
	return expand(path, &unused) == 0 && exists(path);
}

/* Sets the reader to the best-ranked field of the line, if one has a rank. */
static bool find_column(struct reader *reader, const char *line, size_t (*rank)(const char *))
{
	char field[PATH_MAX];
	size_t best = SIZE_MAX;

	copy_field(field, line, '\0');
	if (!strpbrk(line, DELIMITERS) || (!strchr("\"'", *line) && rank(field)))
		return rank(field);
	for (const char *delimiter = DELIMITERS; *delimiter && best == SIZE_MAX; delimiter++) {
		const char *next = strchr(line, *delimiter) ? line : NULL;

		for (size_t column = 0; next; column++) {
			next = copy_field(field, next, *delimiter);
			if (rank(field) && rank(field) < best) {
				best = rank(field);
				reader->delimiter = *delimiter;
				reader->column = column;
			}
		}
	}
	return best != SIZE_MAX;
}

/* Inside a mount a single word could be a file that is missing, and is reported as one. */
static bool is_title(const char *line)
{
	char field[PATH_MAX];

	copy_field(field, line, '\0');
	if (strpbrk(field, "/\\*"))
		return !strpbrk(field, "*") && strcspn(field, BLANKS) < strcspn(field, "/\\") &&
		       !targets_can_enter(".");
	return !targets_can_enter(".") || (!strchr(field, '.') && strpbrk(line, " :=" DELIMITERS));
}

/* For a line before the first path. Returns whether it is a header or a title. */
static bool take_preamble(struct reader *reader, const char *line)
{
	if (exists(line))
		return false;
	if (!line[strspn(line, "-=" BLANKS)] ||
	    (!strchr(line, '/') && find_column(reader, line, rank_heading)))
		return true;
	if (!reader->delimiter && find_column(reader, line, rank_path))
		return false;
	if (reader->delimiter || reader->title_count == TITLES_MAX || !is_title(line))
		return false;
	reader->titles[reader->title_count].text = line;
	reader->titles[reader->title_count++].line = reader->line;
	return true;
}

static int add_matches(struct targets *targets, const char *path, struct problem *problem)
{
	glob_t matches = { 0 };
	int error = 0;

	if (!strpbrk(path, "*?") || exists(path) || glob(path, 0, NULL, &matches) != 0)
		error = targets_add(targets, path, problem);
	for (size_t i = 0; i < matches.gl_pathc && !error; i++)
		error = targets_add(targets, matches.gl_pathv[i], problem);
	globfree(&matches);
	return error;
}

static int take_row(struct reader *reader, const char *line, struct problem *problem)
{
	const char *start = skip_blanks(line, '\0'), *next = line;
	char path[PATH_MAX];

	if (!start[strspn(start, BLANKS DELIMITERS "\"")])
		return 0;
	if ((strchr("#;", *start) || match(start, "// ")) && !exists(line))
		return 0;
	if (strlen(line) >= PATH_MAX)
		return problem_set(problem, -ENAMETOOLONG, "the line is too long for a path");
	if (!reader->has_path && take_preamble(reader, line))
		return 0;
	reader->has_path = true;
	for (size_t column = 0; column <= reader->column; column++) {
		if (!next)
			return problem_set(problem, -EINVAL,
					   "the paths are in column %zu, which this "
					   "line lacks",
					   reader->column + 1);
		next = copy_field(path, next, reader->delimiter);
	}
	if (!reader->delimiter && strcmp(path, line) != 0 && exists(line))
		return targets_add(reader->targets, line, problem);
	return *path ? expand(path, problem) ?: add_matches(reader->targets, path, problem) : 0;
}

/* The length of what starts an item of a list in YAML or Markdown. */
static size_t bullet_length(const char *text)
{
	return match(text, "- ") + match(text, "* ") + match(text, "\u2022 ");
}

/* The length of what md5sum, sha256sum and the like print before a name. */
static size_t checksum_length(const char *text)
{
	size_t digits = strspn(text, HEX_DIGITS);

	if (digits < MD5_DIGITS || !(match(text + digits, "  ") || match(text + digits, " *")))
		return 0;
	return digits + 2;
}

static int take_array(struct reader *reader, const char *line, struct problem *problem)
{
	json_error_t cause;
	json_t *array = json_loads(line, JSON_DISABLE_EOF_CHECK, &cause);
	int error =
		array ? 0
		      : problem_set(problem, -EINVAL, "the line is no JSON array: %s", cause.text);

	for (size_t i = 0; i < json_array_size(array) && !error; i++) {
		const char *text = json_string_value(json_array_get(array, i));
		char path[PATH_MAX];

		if (!text || snprintf(path, sizeof(path), "%s", text) >= PATH_MAX)
			error = problem_set(problem, -EINVAL, "item %zu of the array is no path",
					    i + 1);
		else if (*path)
			error = expand(path, problem)
					?: add_matches(reader->targets, path, problem);
	}
	json_decref(array);
	reader->has_path = true;
	return error;
}

static int take_line(struct reader *reader, const char *line, struct problem *problem)
{
	const char *start = skip_blanks(line, '\0');
	bool is_array = *start == '[' && *skip_blanks(start + 1, '\0') == '"' &&
			start[strlen(start) - 1] == ']';
	bool is_bracket = !start[strspn(start, "[]" BLANKS)];

	if (!(is_array || is_bracket || bullet_length(start) || checksum_length(start)) ||
	    exists(line))
		return take_row(reader, line, problem);
	if (is_bracket)
		return 0;
	if (is_array)
		return take_array(reader, start, problem);
	if (bullet_length(start))
		return take_row(reader, reader->delimiter ? line : start + bullet_length(start),
				problem);
	reader->has_path = true;
	return targets_add(reader->targets, start + checksum_length(start), problem);
}

/* With no path after it, what looked like a title was meant as a path. */
static int settle_titles(struct reader *reader, struct problem *problem)
{
	int error = 0;

	for (size_t i = 0; i < reader->title_count && !error; i++) {
		reader->line = reader->titles[i].line;
		if (reader->has_path)
			log_warning("%s:%zu: '%.200s' names no file, and is taken as a title",
				    reader->name, reader->line, reader->titles[i].text);
		else
			error = targets_add(reader->targets, reader->titles[i].text, problem);
	}
	return error;
}

int path_list_read(struct targets *targets, const char *list, struct problem *problem)
{
	struct reader reader = { .targets = targets, .name = list };
	struct problem cause;
	char *items = NULL;
	bool of_lines = false;
	ssize_t size = text_file_read_list(strcmp(list, "-") == 0 ? NULL : list, &items, &of_lines,
					   problem);
	int error = 0;

	if (size < 0)
		return (int)size;
	for (const char *item = items; !error && item < items + size; item += strlen(item) + 1) {
		reader.line++;
		if (*item)
			error = of_lines ? take_line(&reader, item, &cause)
					 : targets_add(targets, item, &cause);
	}
	if (!error)
		error = settle_titles(&reader, &cause);
	free(items);
	return error ? problem_set(problem, error, "%s:%zu: %s", list, reader.line, cause.text) : 0;
}
