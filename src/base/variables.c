#include <larder/base/variables.h>

#include <ctype.h>
#include <errno.h>
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/base/path.h>

#define NAME_LETTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_"

struct reference {
	char name[128];
	const char *fallback; /* NULL without one */
	int fallback_length;
	size_t length; /* of the whole reference, from its dollar sign */
};

static bool read_reference(const char *text, struct reference *reference)
{
	if (*text != '$')
		return false;

	bool braced = text[1] == '{';
	const char *name = text + 1 + braced, *end = name + strspn(name, NAME_LETTERS);

	if (end == name || isdigit((unsigned char)*name))
		return false;
	*reference = (struct reference){ .fallback = NULL };
	snprintf(reference->name, sizeof(reference->name), "%.*s", (int)(end - name), name);
	if (braced && strncmp(end, ":-", 2) == 0) {
		reference->fallback = end + 2;
		reference->fallback_length = (int)strcspn(reference->fallback, "}");
		end = reference->fallback + reference->fallback_length;
	}
	reference->length = (size_t)(end + braced - text);
	return !braced || *end == '}';
}

static bool find_user_name(char name[PATH_MAX])
{
	struct passwd entry, *found = NULL;
	char strings[4 * PATH_MAX];

	getpwuid_r(geteuid(), &entry, strings, sizeof(strings), &found);
	return found && snprintf(name, PATH_MAX, "%s", found->pw_name) > 0;
}

/* The variables that a login shell has, but does not always pass on. */
static bool find_implied(const char *name, char value[PATH_MAX])
{
	if (strcmp(name, "HOME") == 0)
		return path_expand_home(value, "~") == 0;
	if (strcmp(name, "XDG_CACHE_HOME") == 0)
		return path_expand_home(value, "~/.cache") == 0;
	if (strcmp(name, "USER") == 0 || strcmp(name, "LOGNAME") == 0)
		return find_user_name(value);
	if (strcmp(name, "UID") == 0)
		return snprintf(value, PATH_MAX, "%u", geteuid()) > 0;
	return strcmp(name, "HOSTNAME") == 0 && gethostname(value, PATH_MAX) == 0;
}

/* A fallback may itself hold variables, as in ${SCRATCH:-$HOME}, but none with braces. */
static const char *find_value(const struct reference *reference, char buffer[PATH_MAX])
{
	const char *value = getenv(reference->name);
	char fallback[PATH_MAX];
	struct problem unused;

	if (value && *value)
		return value;
	if (!reference->fallback)
		return find_implied(reference->name, buffer) ? buffer : NULL;
	snprintf(fallback, sizeof(fallback), "%.*s", reference->fallback_length,
		 reference->fallback);
	return variables_expand(buffer, PATH_MAX, fallback, VARIABLES_DOUBLED, &unused) == 0
		       ? buffer
		       : NULL;
}

int variables_expand(char *expanded, size_t size, const char *text, enum variables_escape escape,
		     struct problem *problem)
{
	const char mark = escape == VARIABLES_DOUBLED ? '$' : '\\';
	size_t used = 0;
	int error = 0;

	while (*text) {
		struct reference reference;
		char buffer[PATH_MAX];
		const char *piece = text;
		size_t taken = 1, length = 1;

		if (text[0] == mark && text[1] == '$') {
			taken = 2;
			length = escape == VARIABLES_DOUBLED ? 1 : 2;
		} else if (read_reference(text, &reference)) {
			const char *value = find_value(&reference, buffer);

			taken = reference.length;
			piece = value ?: text;
			length = value ? strlen(value) : taken;
			if (!value && !error)
				error = problem_set(problem, -ENOENT, "the variable $%s is not set",
						    reference.name);
		}
		if (length >= size - used)
			return problem_set(problem, -ENAMETOOLONG, "the value is too long");
		memcpy(expanded + used, piece, length);
		used += length;
		text += taken;
	}
	expanded[used] = '\0';
	return error;
}
