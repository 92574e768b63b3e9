#include "lists.h"

#include <ctype.h>
#include <errno.h>
#include <string.h>

#include <larder/base/path.h>
#include <larder/base/util.h>

#include "syntax.h"

#define BLANKS " \t"
/* Besides the comma. A name may hold any of these, so in globs they separate only at times. */
#define SEPARATORS BLANKS ";|:"

struct rewriter {
	char *list;
	size_t used, size; /* `used` goes on counting when the list is full */
	bool of_globs;
	struct config_value *value;
};

static bool is_one_of(char letter, const char *letters)
{
	return letter && strchr(letters, letter);
}

/* Whether each word up to the end or a comment has a wildcard, or starts as a path does. */
static bool looks_like_globs(const char *text)
{
	bool any = false;

	while (*(text += strspn(text, BLANKS ",;")) && *text != '#') {
		size_t length = strcspn(text, BLANKS ",;");

		if (!is_one_of(*text, "/.~\"'") && !memchr(text, '*', length))
			return false;
		any = true;
		text += length;
	}
	return any;
}

/* A comment is taken to have several words. */
static bool starts_item(const char *text)
{
	text += strspn(text, BLANKS);

	const char *rest = text + strcspn(text, BLANKS ",;");

	return looks_like_globs(text) || strchr(",;#", rest[strspn(rest, BLANKS)]);
}

void config_list_cut_comment(char *text, struct config_value *value)
{
	for (char *cursor = text; *cursor; cursor++) {
		bool apart = cursor == text || is_one_of(cursor[-1], BLANKS);
		struct config_quoted quoted;

		if ((apart || is_one_of(cursor[-1], ",;[")) &&
		    config_find_quoted(cursor, &quoted)) {
			cursor += quoted.length - 1;
		} else if (*cursor == '\\' && cursor[1]) {
			cursor++;
		} else if (*cursor == '#' ||
			   (*cursor == ';' && (apart || !starts_item(cursor + 1)))) {
			if (!apart || looks_like_globs(cursor + 1))
				config_doubt(value,
					     "ends before '%.60s', which is taken as a comment; "
					     "put commas between items, and quotes around "
					     "one that holds '%c'",
					     cursor, *cursor);
			*cursor = '\0';
			return;
		}
	}
}

static void put(struct rewriter *rewriter, const char *text, size_t length)
{
	if (rewriter->used + length < rewriter->size)
		memcpy(rewriter->list + rewriter->used, text, length);
	rewriter->used += length;
}

/* A glob for an extension or for a whole directory wants nothing after it. */
static bool is_whole_glob(const char *word, size_t length)
{
	size_t stars = strspn(word, "*/");

	if (stars && stars < length && word[stars - 1] == '*' && word[stars] == '.')
		return true;
	while (length && word[length - 1] == '*')
		length--;
	return length && word[length - 1] == '/';
}

/* The length of an "and" or "or" that starts the text and has more after it, with its blanks. */
static size_t conjunction_length(const char *text)
{
	size_t length = strcspn(text, BLANKS), blanks = strspn(text + length, BLANKS);

	if (!blanks ||
	    (strncmp(text, "and", MAX(length, 3)) != 0 && strncmp(text, "or", MAX(length, 2)) != 0))
		return 0;
	return length + blanks;
}

/* What ends the group that starts at `text`, or 0. Parentheses count only around a '|'. */
static char closer_of(const char *text)
{
	size_t length = *text == '(' ? strcspn(text, ",)") : 0;

	if (text[length] == ')' && memchr(text, '|', length))
		return ')';
	if (*text == '[')
		return ']';
	return *text == '{' ? '}' : '\0';
}

/* Whether the run of separators at `gap` ends the glob whose last word starts at `word`. */
static bool separates(const char *word, const char *gap)
{
	size_t length = strspn(gap, SEPARATORS);
	const char *next = gap + length;

	next += conjunction_length(next);
	if (memchr(gap, ';', length) || *next == '/' || strncmp(next, "~/", 2) == 0)
		return true;
	return is_whole_glob(word, (size_t)(gap - word)) ||
	       (memchr(gap, '|', length) && *next == '*');
}

/* Copies a leading "~/" or "~user/" as that home directory. Returns what is left of the item. */
static const char *put_home(struct rewriter *rewriter, const char *item)
{
	size_t length = strcspn(item, "/,*\"'" BLANKS);
	char name[LOGIN_NAME_MAX], home[PATH_MAX];

	if (*item != '~' || item[length] != '/')
		return item;
	snprintf(name, sizeof(name), "%.*s", (int)length, item);
	if (path_expand_home(home, name) != 0)
		return item;
	put(rewriter, home, strlen(home));
	return item + length;
}

/* Escapes whatever would split the glob if the list were read again. */
static void put_quoted(struct rewriter *rewriter, const struct config_quoted *quoted)
{
	const char *word = quoted->inner, *end = word + quoted->inner_length;

	for (const char *cursor = put_home(rewriter, word); cursor < end; cursor++) {
		size_t length = *cursor == '\\' && cursor + 1 < end ? 2 : 1;

		if (rewriter->of_globs && is_one_of(*cursor, SEPARATORS) &&
		    (cursor == word || cursor[-1] != ','))
			put(rewriter, "\\", 1);
		put(rewriter, cursor, length);
		cursor += length - 1;
	}
}

static void doubt_blank(struct rewriter *rewriter, const char *item, const char *next)
{
	if (!rewriter->value->quoted || is_one_of(*next, "*."))
		config_doubt(rewriter->value,
			     "has '%.*s' as one glob, blanks included; put commas between globs, "
			     "and a backslash before a blank that belongs to a name",
			     (int)strcspn(item, ","), item);
}

/* Returns where the glob ends. Inside braces and brackets nothing separates. */
static const char *put_glob(struct rewriter *rewriter, const char *item, const char *end)
{
	const char *word = item, *start = put_home(rewriter, item), *cursor = start;
	char closer = '\0';

	while (cursor < end && (closer || *cursor != ',')) {
		const char *next = cursor + strspn(cursor, SEPARATORS);

		if (closer || next == cursor) {
			if (*cursor == closer)
				closer = '\0';
			else if (!closer)
				closer = closer_of(cursor);
			cursor += *cursor == '\\' && cursor + 1 < end ? 2 : 1;
		} else if (next >= end || *next == ',') {
			cursor +=
				strcspn(cursor, ";,") < (size_t)(next - cursor) ? 0 : next - cursor;
			break;
		} else if (separates(word, cursor)) {
			*rewriter->value->doubt = '\0'; /* the split matters more than any other */
			config_doubt(rewriter->value, "is taken as several globs; put commas "
						      "between them");
			break;
		} else {
			if (is_one_of(*cursor, BLANKS))
				doubt_blank(rewriter, item, next);
			word = cursor = next;
		}
	}
	cursor = cursor < end ? cursor : end;
	put(rewriter, start, (size_t)(cursor - start));
	return cursor;
}

static const char *put_item(struct rewriter *rewriter, const char *item, const char *end)
{
	struct config_quoted quoted;
	size_t length = strcspn(item, BLANKS ",;");

	if (config_find_quoted(item, &quoted) && strchr(BLANKS ",;]", item[quoted.length])) {
		put_quoted(rewriter, &quoted);
		return item + quoted.length;
	}
	if (rewriter->of_globs)
		return put_glob(rewriter, item, end);
	length = item + length < end ? length : (size_t)(end - item);
	put(rewriter, item, length);
	return item + length;
}

/* As JSON, TOML and YAML write lists. A class of a glob and an IPv6 address have brackets too. */
static bool is_array(const char *text, const char *end)
{
	if (*text != '[' || end[-1] != ']')
		return false;

	const char *first = text + 1 + strspn(text + 1, BLANKS);

	if (first == end - 1 || is_one_of(*first, "\"'"))
		return true;
	return strchr(text, ']') == end - 1 &&
	       (strstr(text, ", ") || (is_one_of(*first, "*/") && first + 2 < end));
}

int config_list_rewrite(char *list, size_t size, const char *text, bool of_globs,
			struct config_value *value)
{
	struct rewriter rewriter = { list, 0, size, of_globs, value };
	const char *end = text + strlen(text);
	bool has_item = false;

	if (is_array(text, end)) {
		text++;
		end--;
	}
	while (text < end) {
		size_t gap = has_item && of_globs ? strspn(text, SEPARATORS) : 0;

		gap += strspn(text + gap, ",;" BLANKS);
		if (has_item && of_globs && !memchr(text, ',', gap))
			gap += conjunction_length(text + gap);
		if (text + gap >= end)
			break;
		if (has_item)
			put(&rewriter, ", ", gap == 1 && *text == ',' ? 1 : 2);
		text = put_item(&rewriter, text + gap, end);
		has_item = true;
	}
	if (rewriter.used >= size)
		return -ERANGE;
	list[rewriter.used] = '\0';
	return 0;
}
