/* Each piece of a glob moves a set of positions along the path, so nothing is ever tried twice. */
#include <larder/base/glob.h>

#include <limits.h>
#include <stdint.h>
#include <string.h>

#define BLANKS " \t"

struct walk {
	const char *path;
	size_t length;
	bool reached[PATH_MAX]; /* by the pieces so far; used up to and with `length` */
};

/* Reads a byte and the UTF-8 continuations after it. The numbers sort as the characters do. */
static uint32_t take_character(const char **text)
{
	uint32_t character = (unsigned char)*(*text)++;
	bool leads = character >= 0xc0;

	for (int i = 0; leads && i < 3 && ((unsigned char)**text & 0xc0) == 0x80; i++)
		character = character << 8 | (unsigned char)*(*text)++;
	return character;
}

static uint32_t take_literal(const char **glob)
{
	*glob += **glob == '\\' && (*glob)[1];
	return take_character(glob);
}

static bool negates(char letter)
{
	return letter == '!' || letter == '^';
}

/* Past a character, or a class. NULL if the class is never closed. */
static const char *skip_single(const char *glob)
{
	if (*glob != '[') {
		take_literal(&glob);
		return glob;
	}
	glob += 1 + negates(glob[1]);
	do {
		if (!*glob)
			return NULL;
		take_literal(&glob);
	} while (*glob != ']');
	return glob + 1;
}

static bool class_has(const char *glob, uint32_t character)
{
	bool negated = negates(glob[1]), found = false;

	glob += 1 + negated;
	do {
		uint32_t first = take_literal(&glob), last = first;

		if (*glob == '-' && glob[1] != ']') {
			glob++;
			last = take_literal(&glob);
		}
		found |= first <= character && character <= last;
	} while (*glob != ']');
	return found != negated;
}

static bool single_matches(const char *glob, uint32_t character)
{
	if (*glob == '?' || *glob == '[')
		return character != '/' && (*glob == '?' || class_has(glob, character));
	return take_literal(&glob) == character;
}

/* Returns whether any position is left. */
static bool walk_single(struct walk *walk, const char *glob)
{
	bool alive = false;

	walk->reached[walk->length] = false;
	for (size_t i = walk->length; i--;) {
		const char *next = walk->path + i;

		if (walk->reached[i] && single_matches(glob, take_character(&next)))
			alive = walk->reached[next - walk->path] = true;
		walk->reached[i] = false;
	}
	return alive;
}

static void walk_star(struct walk *walk, bool crosses_slashes)
{
	for (size_t i = 0; i < walk->length; i++) {
		const char *next = walk->path + i;

		if (walk->reached[i] && (take_character(&next) != '/' || crosses_slashes))
			walk->reached[next - walk->path] = true;
	}
}

/* Over any number of directories, or none. */
static void walk_directories(struct walk *walk)
{
	bool started = false;

	for (size_t i = 0; i < walk->length; i++) {
		started |= walk->reached[i];
		walk->reached[i + 1] |= started && walk->path[i] == '/';
	}
}

/* Over a part of a glob that has no braces. */
static void walk_plain(struct walk *walk, const char *glob, const char *end, bool starts_name)
{
	while (glob < end) {
		size_t stars = strspn(glob, "*");

		if (stars > 1 && starts_name && glob[stars] == '/') {
			walk_directories(walk);
			glob += stars + 1;
		} else if (stars) {
			walk_star(walk, stars > 1);
			glob += stars;
		} else if (walk_single(walk, glob)) {
			glob = skip_single(glob);
			starts_name = glob[-1] == '/';
		} else {
			return;
		}
	}
}

/* The first of `stops` that is neither escaped nor in a class, or the end of the list. */
static const char *find_stop(const char *glob, const char *stops)
{
	while (!strchr(stops, *glob))
		glob = skip_single(glob);
	return glob;
}

/* From an opening brace. Returns what follows the closing one. */
static const char *walk_choices(struct walk *walk, const char *glob, bool starts_name)
{
	bool before[PATH_MAX], after[PATH_MAX];
	size_t count = walk->length + 1;

	memcpy(before, walk->reached, count);
	memset(after, 0, count);
	while (*glob != '}') {
		const char *end = find_stop(glob + 1, ",}");

		memcpy(walk->reached, before, count);
		walk_plain(walk, glob + 1, end, starts_name);
		for (size_t i = 0; i < count; i++)
			after[i] |= walk->reached[i];
		glob = end;
	}
	memcpy(walk->reached, after, count);
	return glob + 1;
}

static bool one_matches(struct walk *walk, const char *glob, const char *end)
{
	bool anchored = memchr(glob, '/', end - glob - 1) || *glob == '/';

	memset(walk->reached, 0, walk->length + 1);
	walk->reached[0] = true;
	if (!anchored)
		walk_directories(walk);
	glob += strncmp(glob, "./", 2) == 0 ? 2 : strspn(glob, "/");
	for (bool first = true; glob < end; first = false) {
		const char *stop = find_stop(glob, "{,");

		walk_plain(walk, glob, stop < end ? stop : end, first);
		glob = stop < end ? walk_choices(walk, stop, stop == glob ? first : stop[-1] == '/')
				  : end;
	}
	for (size_t i = 0; i <= walk->length; i++)
		if (walk->reached[i] &&
		    (i == walk->length || walk->path[i] == '/' || end[-1] == '/'))
			return true;
	return false;
}

/* Where a glob ends, without the blanks after it. */
static const char *find_end(const char *glob)
{
	const char *end = glob;

	while (*glob && *glob != ',') {
		bool blank = strchr(BLANKS, *glob);

		glob = *glob == '{' ? find_stop(glob, "}") + 1 : skip_single(glob);
		if (!blank)
			end = glob;
	}
	return end;
}

size_t glob_next(const char **list)
{
	*list += strspn(*list, "," BLANKS);
	return (size_t)(find_end(*list) - *list);
}

bool glob_matches(const char *list, const char *path)
{
	struct walk walk;

	walk.path = path + strspn(path, "/");
	walk.length = strlen(walk.path);
	if (walk.length >= PATH_MAX)
		return false;
	for (size_t length; (length = glob_next(&list)); list += length)
		if (one_matches(&walk, list, list + length))
			return true;
	return false;
}

const char *glob_fault(const char *list)
{
	bool in_braces = false;

	while (*list) {
		if (*list == '{' && in_braces)
			return "braces cannot be nested";
		if (*list == '{' || *list == '}')
			in_braces = *list == '{';
		list = skip_single(list);
		if (!list)
			return "a '[' is never closed; write '\\[' for the character itself";
	}
	return in_braces ? "a '{' is never closed; write '\\{' for the character itself" : NULL;
}
