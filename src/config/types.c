#include "types.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <pwd.h>
#include <string.h>
#include <strings.h>

#include <larder/base/address.h>
#include <larder/base/clock.h>
#include <larder/base/escape.h>
#include <larder/base/glob.h>
#include <larder/base/units.h>

#include "doubts.h"
#include "syntax.h"
#include "words.h"

#define CONCURRENCY_MAX 1024
#define TIMEOUT_MAX	(86400 * SECOND)

static int parse_watermark(const struct config_key *key, const char *text, void *field)
{
	return units_parse_ratio(text, field);
}

static void print_watermark(const struct config_key *key, const void *field, FILE *stream)
{
	fputs(units_percent(*(const double *)field).text, stream);
}

const struct config_type config_type_watermark = {
	.parse = parse_watermark,
	.print = print_watermark,
	.doubt = config_doubt_ratio,
	.expected = "a percentage from 0% to 100%",
};

/* Takes "5,000,000", "5_000_000" and "5M" too. A count's k and M are powers of ten. */
static int parse_count(const struct config_key *key, const char *text, void *field)
{
	uint64_t *count = field, factor = 1;
	char digits[64];
	size_t used = 0;

	for (; *text && used + 1 < sizeof(digits); text++)
		if (!used || !strchr(",_' ", *text) || strspn(text + 1, "0123456789") != 3)
			digits[used++] = *text;
	if (used && strchr("kKmM", digits[used - 1]))
		factor = tolower((unsigned char)digits[--used]) == 'k' ? 1000 : 1000000;
	digits[used] = '\0';
	if (*text)
		return -ERANGE;
	return units_parse_count(digits, count)
		       ?: __builtin_mul_overflow(*count, factor, count) ? -ERANGE
									: 0;
}

static void print_count(const struct config_key *key, const void *field, FILE *stream)
{
	fprintf(stream, "%" PRIu64, *(const uint64_t *)field);
}

const struct config_type config_type_count = {
	.parse = parse_count,
	.print = print_count,
	.expected = "a whole number of up to 19 digits",
};

static int parse_concurrency(const struct config_key *key, const char *text, void *field)
{
	uint64_t count;
	int error = units_parse_count(text, &count);

	if (error)
		return error;
	if (count < 1 || count > CONCURRENCY_MAX)
		return -ERANGE;
	*(unsigned *)field = (unsigned)count;
	return 0;
}

static void print_concurrency(const struct config_key *key, const void *field, FILE *stream)
{
	fprintf(stream, "%u", *(const unsigned *)field);
}

const struct config_type config_type_concurrency = {
	.parse = parse_concurrency,
	.print = print_concurrency,
	.expected = "a whole number from 1 to 1024",
};

static int parse_replicas(const struct config_key *key, const char *text, void *field)
{
	int error = parse_concurrency(key, text, field);

	return !error && *(unsigned *)field > CONFIG_SERVERS_MAX ? -ERANGE : error;
}

const struct config_type config_type_replicas = {
	.parse = parse_replicas,
	.print = print_concurrency,
	.expected = "a whole number from 1 to 64",
};

static int parse_ttl(const struct config_key *key, const char *text, void *field)
{
	int64_t *time = field;

	*time = FOREVER;
	return strcasecmp(text, "forever") == 0 ? 0 : units_parse_time(text, time);
}

static int parse_timeout(const struct config_key *key, const char *text, void *field)
{
	int64_t *time = field;
	int error = units_parse_time(text, time);

	return !error && (*time < MILLISECOND || *time > TIMEOUT_MAX) ? -ERANGE : error;
}

static void print_time(const struct config_key *key, const void *field, FILE *stream)
{
	const int64_t *time = field;

	fputs(*time == FOREVER ? "forever" : units_time(*time).text, stream);
}

const struct config_type config_type_ttl = {
	.parse = parse_ttl,
	.print = print_time,
	.doubt = config_doubt_time,
	.unlimited = "forever",
	.expected = "a time, such as 250ms, 30s, 5m, 2h or 7d; 0 to check at every open; or "
		    "forever to never check",
};

const struct config_type config_type_timeout = {
	.parse = parse_timeout,
	.print = print_time,
	.doubt = config_doubt_time,
	.expected = "a time from 1ms to 1d, such as 10s",
};

static int parse_delay(const struct config_key *key, const char *text, void *field)
{
	int64_t *time = field;
	int error = units_parse_time(text, time);

	return !error && *time > TIMEOUT_MAX ? -ERANGE : error;
}

const struct config_type config_type_delay = {
	.parse = parse_delay,
	.print = print_time,
	.doubt = config_doubt_time,
	.off = "0",
	.expected = "a time from 0 to 1d, such as 2s",
};

static int parse_choice(const struct config_key *key, const char *text, void *field)
{
	int index = config_choice_find(key, text);

	if (index < 0)
		return -EINVAL;
	*(unsigned *)field = (unsigned)index;
	return 0;
}

static void print_choice(const struct config_key *key, const void *field, FILE *stream)
{
	fputs(key->choices[*(const unsigned *)field], stream);
}

const struct config_type config_type_choice = {
	.parse = parse_choice,
	.print = print_choice,
};

/* Pads with zeros, so that equal settings are equal in memory. */
static int parse_string(const struct config_key *key, const char *text, void *field)
{
	if (strlen(text) >= key->size)
		return -ERANGE;
	strncpy(field, text, key->size);
	return 0;
}

static int append_string(const struct config_key *key, const char *text, void *field)
{
	const char *earlier = field;
	char joined[PATH_MAX];

	if (snprintf(joined, sizeof(joined), "%s%s%s", earlier, *earlier && *text ? ", " : "",
		     text) >= (int)sizeof(joined))
		return -ERANGE;
	return key->type->parse(key, joined, field);
}

static int parse_name(const struct config_key *key, const char *text, void *field)
{
	int error = *text ? parse_string(key, text, field) : -EINVAL;

	for (char *letter = field; !error && *letter; letter++)
		*letter = (char)tolower((unsigned char)*letter);
	return error;
}

/* In quotes, unless it reads back the same without them. A path's dollar signs are doubled. */
static void print_string(const struct config_key *key, const void *field, FILE *stream)
{
	char text[ESCAPED_SIZE(PATH_MAX)];

	escape_text(text, sizeof(text), field);
	if (!config_needs_quotes(text)) {
		fputs(text, stream);
		return;
	}
	fputc('"', stream);
	for (const char *letter = text; *letter; letter++) {
		if (*letter == '"')
			fputc('\\', stream);
		if (*letter == '$' && key->type->is_path)
			fputc('$', stream);
		fputc(*letter, stream);
	}
	fputc('"', stream);
}

static int parse_address(const struct config_key *key, const char *text, void *field)
{
	static const char scheme[] = "http://";
	struct address address;
	char bare[128];

	if (strncasecmp(text, scheme, strlen(scheme)) == 0) {
		const char *start = text + strlen(scheme), *path = strchrnul(start, '/');

		if (*path && path[1] && strcmp(path, "/metrics") != 0)
			return -EINVAL;
		snprintf(bare, sizeof(bare), "%.*s", (int)(path - start), start);
		text = bare;
	}
	return (*text ? address_parse(text, &address) : 0) ?: parse_string(key, text, field);
}

const struct config_type config_type_address = {
	.parse = parse_address,
	.print = print_string,
	.doubt = config_doubt_address,
	.off = "",
	.expected = "a port such as 9630, or an IP address and a port: 0.0.0.0:9630, [::1]:9630",
};

const struct config_type config_type_name = {
	.parse = parse_name,
	.print = print_string,
	.expected = "a short name",
};

const struct config_type config_type_path = {
	.parse = parse_string,
	.print = print_string,
	.doubt = config_doubt_path,
	.expected = "a path of under 4096 bytes",
	.is_path = true,
};

static int parse_globs(const struct config_key *key, const char *text, void *field)
{
	return glob_fault(text) ? -EINVAL : parse_string(key, text, field);
}

const struct config_type config_type_globs = {
	.parse = parse_globs,
	.print = print_string,
	.append = append_string,
	.doubt = config_doubt_globs,
	.expected = "globs such as '*.iso, /scratch', under 1024 bytes in all, in which each [ and "
		    "{ is closed and no braces are nested",
};

static int parse_uid(const char *text, uid_t *uid)
{
	struct passwd user, *found = NULL;
	char buffer[4096];
	uint64_t number;

	if (units_parse_count(text, &number) == 0) {
		*uid = (uid_t)number;
		return number < (uid_t)-1 ? 0 : -ERANGE;
	}
	if (getpwnam_r(text, &user, buffer, sizeof(buffer), &found) != 0 || !found)
		return -EINVAL;
	*uid = user.pw_uid;
	return 0;
}

static int append_uids(const struct config_key *key, const char *text, void *field)
{
	static const char separators[] = ", \t";
	struct config_uids *uids = field;
	int error = 0;

	while (!error && *(text += strspn(text, separators))) {
		size_t length = strcspn(text, separators);
		char word[LOGIN_NAME_MAX];

		if (uids->count == CONFIG_UIDS_MAX || length >= sizeof(word))
			return -ERANGE;
		snprintf(word, sizeof(word), "%.*s", (int)length, text);
		error = parse_uid(word, &uids->list[uids->count++]);
		text += length;
	}
	return error;
}

static int parse_uids(const struct config_key *key, const char *text, void *field)
{
	*(struct config_uids *)field = (struct config_uids){ 0 };
	return append_uids(key, text, field);
}

static void print_uids(const struct config_key *key, const void *field, FILE *stream)
{
	const struct config_uids *uids = field;

	for (size_t i = 0; i < uids->count; i++)
		fprintf(stream, "%s%u", i ? ", " : "", uids->list[i]);
}

const struct config_type config_type_uids = {
	.parse = parse_uids,
	.print = print_uids,
	.append = append_uids,
	.expected = "up to 32 user ids or names of known users, with commas between them",
};

static bool is_none(const char *text)
{
	return !*text || strcasecmp(text, "none") == 0;
}

static int parse_hit_ratio(const struct config_key *key, const char *text, void *field)
{
	*(double *)field = 0;
	return is_none(text) ? 0 : units_parse_ratio(text, field);
}

static void print_hit_ratio(const struct config_key *key, const void *field, FILE *stream)
{
	const double *ratio = field;

	fputs(*ratio > 0 ? units_percent(*ratio).text : "none", stream);
}

const struct config_type config_type_hit_ratio = {
	.parse = parse_hit_ratio,
	.print = print_hit_ratio,
	.doubt = config_doubt_ratio,
	.off = "none",
	.expected = "a percentage up to 100%, such as 90% or 0.9, or none",
};

static int parse_latency(const struct config_key *key, const char *text, void *field)
{
	int64_t *time = field;

	*time = 0;
	if (is_none(text))
		return 0;
	return units_parse_time(text, time) ?: *time ? 0 : -ERANGE;
}

static void print_latency(const struct config_key *key, const void *field, FILE *stream)
{
	const int64_t *time = field;

	fputs(*time ? units_time(*time).text : "none", stream);
}

const struct config_type config_type_latency = {
	.parse = parse_latency,
	.print = print_latency,
	.doubt = config_doubt_latency,
	.off = "none",
	.expected = "a time above 0, such as 2ms, or none",
};

const struct config_type config_type_text = {
	.parse = parse_string,
	.print = print_string,
	.doubt = config_doubt_text,
	.expected = "a text of under 1024 bytes",
};

static int parse_servers(const struct config_key *key, const char *text, void *field)
{
	struct config_server servers[CONFIG_SERVERS_MAX];
	int count = config_parse_servers(text, servers);

	return count < 0 ? count : parse_string(key, count ? text : "", field);
}

const struct config_type config_type_servers = {
	.parse = parse_servers,
	.print = print_string,
	.append = append_string,
	.doubt = config_doubt_servers,
	.off = "",
	.expected = "up to 64 different servers, such as cache1:11211, 10.0.0.2, [fd00::3]:11211",
};
