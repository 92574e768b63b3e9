#include "doubts.h"

#include <ctype.h>
#include <string.h>

#include <larder/base/clock.h>
#include <larder/base/glob.h>
#include <larder/base/units.h>
#include <larder/base/util.h>

#include "words.h"

#define DIGITS "0123456789"

static bool is_bare_number(const char *text)
{
	return *text && !text[strspn(text, DIGITS ". \t")];
}

void config_doubt_size(const struct config_key *key, const char *text, const void *field,
		       struct config_value *value)
{
	if (units_size_lacks_unit(text))
		config_doubt(value,
			     "has no unit, and so is %.20s bytes; add one, as in %.20sM or %.20sG",
			     text, text, text);
}

void config_doubt_size_limit(const struct config_key *key, const char *text, const void *field,
			     struct config_value *value)
{
	config_doubt_size(key, text, field, value);
	if (strcmp(text, "0") == 0)
		config_doubt(value, "is 0, so no file is cached; write none for no limit");
}

void config_doubt_rate(const struct config_key *key, const char *text, const void *field,
		       struct config_value *value)
{
	const char *unit = text + strspn(text, DIGITS ". \t");

	config_doubt_size(key, text, field, value);
	if (isupper((unsigned char)unit[0]) && unit[1] == 'b' && strchr("/", unit[2]))
		config_doubt(value, "is taken as bytes a second; write %cB/s, or %cbit/s for bits",
			     *unit, *unit);
}

void config_doubt_latency(const struct config_key *key, const char *text, const void *field,
			  struct config_value *value)
{
	if (is_bare_number(text) && *(const int64_t *)field >= SECOND)
		config_doubt(value, "has no unit, and so is %.20s seconds; add one, as in %.20sms",
			     text, text);
}

void config_doubt_time(const struct config_key *key, const char *text, const void *field,
		       struct config_value *value)
{
	size_t length = strlen(text);

	/* So long a wait is far more likely to be meant in milliseconds. */
	if (strcmp(key->name, "backing.ttl") != 0 &&
	    *(const int64_t *)field >= (strcmp(key->name, "tier.timeout") == 0 ? 10 : 500) * SECOND)
		config_doubt_latency(key, text, field, value);
	if (length > 1 && text[length - 1] == 'M' && !isalpha((unsigned char)text[length - 2]))
		config_doubt(value,
			     "is taken as minutes; write min, or give months in days, as in 30d");
}

void config_doubt_ratio(const struct config_key *key, const char *text, const void *field,
			struct config_value *value)
{
	double ratio = *(const double *)field;

	if (strchr(text, '%') && ratio > 0 && ratio < 0.01)
		config_doubt(value, "is below one percent; did you mean %s?",
			     units_percent(100 * ratio).text);
}

void config_doubt_path(const struct config_key *key, const char *text, const void *field,
		       struct config_value *value)
{
	if (strstr(text, "${") || strstr(text, "{{"))
		config_doubt(
			value,
			"is taken as written, '%.200s'; only ~, $NAME and ${NAME} are replaced",
			text);
	if (*text && config_is_word(value->text, WORDS_ON))
		config_doubt(value, "takes a path, which is now '%.200s'; give the path in full",
			     text);
	if (!*text || value->quoted)
		return;
	if (strchr(",;", text[strlen(text) - 1]) || strstr(text, ",/") || strstr(text, ";/") ||
	    strstr(text, ":/") || strstr(text, ":\\") || strstr(text, " /"))
		config_doubt(value,
			     "takes one local path, which is now '%.200s'; if that is right, "
			     "put quotes around it",
			     text);
}

/* Only extensions that are seldom a whole name, unlike .git or .cache. */
static bool is_bare_extension(const char *glob, size_t length)
{
	char word[16];

	snprintf(word, sizeof(word), "%.*s", (int)length - 1, glob + 1);
	return *glob == '.' &&
	       config_is_word(
		       word,
		       "avi bak bin csv gz h5 img iso jpeg jpg json log mkv mov mp3 mp4 npy o "
		       "parquet part pdf png pt pyc safetensors swp tar temp tif tmp txt wav zip");
}

/* As in *.(tmp|log) or *.(tmp,log), and unlike "report (final).pdf". */
static bool has_choices_in_parentheses(const char *glob, size_t length)
{
	const char *open = memchr(glob, '(', length);
	bool follows = open && open > glob;

	if (!open || (follows && open[-1] == '\\'))
		return false;
	return (follows && open[-1] == '.') || memchr(open, '|', length - (size_t)(open - glob));
}

static void doubt_glob(const char *glob, size_t length, struct config_value *value)
{
	const char *backslash = memchr(glob, '\\', length);
	const char *fault = NULL;

	if (*glob == '!')
		fault = "a glob cannot be negated, so this one matches names that start with '!'";
	else if (*glob == '^' || strncmp(glob, ".*\\", 3) == 0 ||
		 (glob[length - 1] == '$' && (backslash || strncmp(glob, ".*", 2) == 0)))
		fault = "that looks like a regular expression; write a glob, such as *.tmp";
	else if (backslash && isalnum((unsigned char)backslash[1]))
		fault = "write '/' between directories";
	else if (strncmp(glob, "../", 3) == 0)
		fault = "a glob cannot lead out of the mount";
	else if (has_choices_in_parentheses(glob, length))
		fault = "write choices in braces, as in *.{tmp,log}";
	else if (memmem(glob, length, "{{", 2))
		fault = "only ~, $NAME and ${NAME} are replaced";
	else if (is_bare_extension(glob, length))
		fault = "that is a whole name; put * before it for an extension, or **/ for the "
			"name";
	if (fault)
		config_doubt(value, "has '%.*s': %s", (int)MIN(length, 100), glob, fault);
}

void config_doubt_globs(const struct config_key *key, const char *text, const void *field,
			struct config_value *value)
{
	size_t length;

	if (!value->quoted && config_is_word(text, "on true yes all everything " WORDS_OFF))
		config_doubt(value,
			     "takes globs, so this is for files named '%s'; write * for every "
			     "file, or leave the value empty",
			     text);
	for (const char *list = field; (length = glob_next(&list)); list += length)
		doubt_glob(list, length, value);
}

void config_doubt_text(const struct config_key *key, const char *text, const void *field,
		       struct config_value *value)
{
	if (!value->quoted && config_is_word(text, "auto " WORDS_OFF))
		config_doubt(value, "is taken as the name '%s'; leave it empty for the default",
			     text);
}

void config_doubt_address(const struct config_key *key, const char *text, const void *field,
			  struct config_value *value)
{
	if (*text == ':')
		config_doubt(value, "is on loopback only; write 0.0.0.0%.20s for every address",
			     text);
}

void config_doubt_servers(const struct config_key *key, const char *text, const void *field,
			  struct config_value *value)
{
	struct config_server servers[CONFIG_SERVERS_MAX];

	for (int i = config_parse_servers(field, servers); i-- > 0;)
		if (!servers[i].host[strspn(servers[i].host, DIGITS)])
			config_doubt(value, "has a server named '%s'; write a port as host:%s",
				     servers[i].host, servers[i].host);
}
