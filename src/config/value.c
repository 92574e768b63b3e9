/* From a value as it was typed to its field: variables, paths, lists, other words, and refusals. */
#include "keys.h"

#include <errno.h>
#include <stdarg.h>
#include <string.h>
#include <unistd.h>

#include <larder/base/path.h>
#include <larder/base/variables.h>

#include "lists.h"
#include "types.h"
#include "words.h"

#define VALUE_MAX (2 * PATH_MAX)

void config_doubt(struct config_value *value, const char *format, ...)
{
	va_list arguments;

	if (*value->doubt)
		return;
	va_start(arguments, format);
	vsnprintf(value->doubt, sizeof(value->doubt), format, arguments);
	va_end(arguments);
}

static int refuse(const struct config_key *key, const char *text, int error,
		  struct problem *problem)
{
	char choices[128] = "";

	if (!key->choices)
		return problem_set(problem, -EINVAL, "'%.100s' is %s for %s; expected %s", text,
				   error == -ERANGE ? "out of range" : "not valid", key->name,
				   key->type->expected);
	for (const char *const *choice = key->choices; *choice; choice++)
		config_append_name(choices, sizeof(choices), *choice);

	const char *likely = config_choice_suggest(key, text);

	if (!likely)
		return problem_set(problem, -EINVAL,
				   "'%.100s' is not valid for %s; expected one of %s", text,
				   key->name, choices);
	return problem_set(problem, -EINVAL,
			   "'%.100s' is not valid for %s (one of %s); did you mean '%s'?", text,
			   key->name, choices, likely);
}

/* What a shell, systemd or Windows would replace, and larder does not. */
static bool has_foreign_variable(const char *text, const char *expanded)
{
	const char *percent = strchr(expanded, '%');

	for (const char *dollar = text; (dollar = strchr(dollar, '$')) && dollar[1]; dollar += 2)
		if (dollar[1] == '(')
			return true;
	if (strchr(expanded, '`') != strrchr(expanded, '`'))
		return true;
	if (!percent || (percent != expanded && percent[-1] != '/'))
		return false;

	size_t letters =
		strspn(percent + 1, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ");

	return letters &&
	       (percent[1 + letters] == '%' || (letters == 1 && strchr("/", percent[2])));
}

int config_expand_path(char path[PATH_MAX], const char *text, const char *directory,
		       struct problem *problem)
{
	char expanded[PATH_MAX], at_home[PATH_MAX];
	int error = variables_expand(expanded, sizeof(expanded), text, VARIABLES_DOUBLED, problem);

	if (error)
		return error;
	if (has_foreign_variable(text, expanded))
		return problem_set(problem, -EINVAL,
				   "only ~, $NAME and ${NAME} are replaced in '%.100s'", text);
	error = path_expand_home(at_home, expanded);
	if (error == -ENOENT)
		return problem_set(problem, error, "there is no home directory for '%.100s'", text);
	return error ?: path_join(path, directory, at_home);
}

static bool means_no_path(const struct config_key *key, const char *text)
{
	return config_is_word(text, "auto default none null off false no disabled") ||
	       (strcmp(key->name, "log.file") == 0 &&
		config_is_word(text, "syslog journal journald stderr stdout -"));
}

/*
 * An earlier larder took every path as written, and may have made its cache under a name such as
 * "$HOME". A path that exists as written therefore stays.
 */
static int read_path(const struct config_key *key, char path[PATH_MAX], struct config_value *value,
		     struct problem *problem)
{
	char at_home[PATH_MAX], written[PATH_MAX];
	struct problem cause;
	int error = 0;

	*path = '\0';
	if (!*value->text)
		return 0;
	if (!means_no_path(key, value->text))
		error = config_expand_path(path, value->text, value->directory, &cause);
	if (path_expand_home(at_home, value->text) == 0 &&
	    path_join(written, value->directory, at_home) == 0 &&
	    (error || strcmp(written, path) != 0) && access(written, F_OK) == 0) {
		config_doubt(value,
			     "is taken as written, since %.200s exists; if that was a "
			     "mistake, move it away",
			     written);
		return path_join(path, "", written);
	}
	if (error == -ENAMETOOLONG)
		return refuse(key, value->text, -ERANGE, problem);
	return error ? problem_set(problem, -EINVAL, "%s; give %s in full", cause.text, key->name)
		     : 0;
}

/* A dollar sign is at home in a glob or a free text, as in $RECYCLE.BIN, but in no other value. */
static int read_variables(const struct config_key *key, char text[VALUE_MAX],
			  struct config_value *value, struct problem *problem)
{
	struct problem cause;
	int error = variables_expand(text, VALUE_MAX, value->text, VARIABLES_BACKSLASH, &cause);

	if (error == -ENOENT && (key->type == &config_type_globs || key->type == &config_type_text))
		config_doubt(value,
			     "is taken as written, since %.200s; write \\$ for the sign itself",
			     cause.text);
	else if (error == -ENOENT)
		return problem_set(problem, -EINVAL, "%s; give %s in full", cause.text, key->name);
	else if (error)
		return refuse(key, value->text, -ERANGE, problem);
	return 0;
}

static const char *usual_word(const struct config_type *type, const char *text)
{
	if (type->off && config_is_word(text, WORDS_OFF))
		return type->off;
	if (type->unlimited && config_is_word(text, WORDS_UNLIMITED))
		return type->unlimited;
	return text;
}

/* A list that has grown too long by being rewritten is taken as it was written. */
static int parse_list(const struct config_key *key, const char *text, void *field,
		      struct config_value *value)
{
	char list[VALUE_MAX];
	int error = config_list_rewrite(list, sizeof(list), text, key->type == &config_type_globs,
					value);

	if (value->appends)
		return error ?: key->type->append(key, list, field);
	if (!error && key->type->parse(key, list, field) == 0)
		return 0;
	return key->type->parse(key, text, field);
}

int config_key_set(const struct config_key *key, void *owner, struct config_value *value,
		   struct problem *problem)
{
	const struct config_type *type = key->type;
	void *field = (char *)owner + key->offset;
	char buffer[VALUE_MAX];
	int error = type->is_path ? read_path(key, buffer, value, problem)
				  : read_variables(key, buffer, value, problem);

	if (error)
		return error;

	const char *text = usual_word(type, buffer);

	error = type->append ? parse_list(key, text, field, value) : type->parse(key, text, field);
	if (error)
		return refuse(key, text, error, problem);
	if (type->doubt)
		type->doubt(key, text, field, value);
	return 0;
}
