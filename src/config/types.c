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

#include "syntax.h"

#define CONCURRENCY_MAX 1024
#define RATE_MIN	1024
#define TIMEOUT_MAX	(86400 * SECOND)

static int parse_capacity(const struct config_key *key, const char *text, void *field)
{
	uint64_t *bytes = field;
	int error;

	*bytes = 0;
	if (strcasecmp(text, "auto") == 0)
		return 0;
	error = units_parse_size(text, bytes);
	return !error && *bytes == 0 ? -ERANGE : error;
}

static void print_capacity(const struct config_key *key, const void *field, FILE *stream)
{
	const uint64_t *bytes = field;

	fputs(*bytes ? units_exact_size(*bytes).text : "auto", stream);
}

const struct config_type config_type_capacity = {
	.parse = parse_capacity,
	.print = print_capacity,
	.expected = "a size above 0, such as 500M or 1.5G, or auto",
};

static int parse_size(const struct config_key *key, const char *text, void *field)
{
	return units_parse_size(text, field);
}

static void print_size(const struct config_key *key, const void *field, FILE *stream)
{
	fputs(units_exact_size(*(const uint64_t *)field).text, stream);
}

const struct config_type config_type_size = {
	.parse = parse_size,
	.print = print_size,
	.expected = "a size, such as 500M or 1.5G",
};

static int parse_size_limit(const struct config_key *key, const char *text, void *field)
{
	uint64_t *bytes = field;

	*bytes = UINT64_MAX;
	return strcasecmp(text, "auto") == 0 ? 0 : units_parse_size(text, bytes);
}

static void print_size_limit(const struct config_key *key, const void *field, FILE *stream)
{
	const uint64_t *bytes = field;

	fputs(*bytes == UINT64_MAX ? "auto" : units_exact_size(*bytes).text, stream);
}

const struct config_type config_type_size_limit = {
	.parse = parse_size_limit,
	.print = print_size_limit,
	.expected = "a size, such as 500M or 1.5G, or auto",
};

static int parse_rate(const struct config_key *key, const char *text, void *field)
{
	const char *slash = strchrnul(text, '/');
	uint64_t *rate = field;
	char size[64];

	*rate = 0;
	if (strcasecmp(text, "off") == 0)
		return 0;
	if ((*slash && strcasecmp(slash, "/s") != 0) || (size_t)(slash - text) >= sizeof(size))
		return -EINVAL;
	snprintf(size, sizeof(size), "%.*s", (int)(slash - text), text);
	return units_parse_size(size, rate) ?: *rate < RATE_MIN ? -ERANGE : 0;
}

static void print_rate(const struct config_key *key, const void *field, FILE *stream)
{
	const uint64_t *rate = field;

	fputs(*rate ? units_exact_size(*rate).text : "off", stream);
}

const struct config_type config_type_rate = {
	.parse = parse_rate,
	.print = print_rate,
	.expected = "a size a second of at least 1K, such as 20M or 20M/s, or off",
};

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
	.expected = "a percentage from 0% to 100%",
};

static int parse_share(const struct config_key *key, const char *text, void *field)
{
	static const char at_most[] = "at most";
	struct config_share *share = field;
	const char *rest = strchr(text, '%');
	char percent[32];

	*share = (struct config_share){ .fraction = 1, .bytes = UINT64_MAX };
	if (!rest)
		return units_parse_size(text, &share->bytes);
	rest++;
	snprintf(percent, sizeof(percent), "%.*s", (int)(rest - text), text);
	if (units_parse_percent(percent, &share->fraction) != 0)
		return -EINVAL;
	if (share->fraction > 1)
		return -ERANGE;
	if (!*rest)
		return 0;
	rest += strspn(rest, ", \t");
	if (strncasecmp(rest, at_most, strlen(at_most)) != 0)
		return -EINVAL;
	return units_parse_size(rest + strlen(at_most), &share->bytes);
}

static void print_share(const struct config_key *key, const void *field, FILE *stream)
{
	const struct config_share *share = field;

	if (share->bytes == UINT64_MAX)
		fputs(units_percent(share->fraction).text, stream);
	else if (share->fraction == 1)
		fputs(units_exact_size(share->bytes).text, stream);
	else
		fprintf(stream, "%s, at most %s", units_percent(share->fraction).text,
			units_exact_size(share->bytes).text);
}

const struct config_type config_type_share = {
	.parse = parse_share,
	.print = print_share,
	.expected = "a size (2G), a percentage up to 100% (5%), or both (5%, at most 10G)",
};

static int parse_count(const struct config_key *key, const char *text, void *field)
{
	return units_parse_count(text, field);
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
	.expected = "a time, such as 0, 250ms, 30s, 5m, 2h or 7d, or forever",
};

const struct config_type config_type_timeout = {
	.parse = parse_timeout,
	.print = print_time,
	.expected = "a time from 1ms to 1d, such as 10s",
};

static int parse_choice(const struct config_key *key, const char *text, void *field)
{
	for (unsigned i = 0; key->choices[i]; i++)
		if (strcasecmp(text, key->choices[i]) == 0) {
			*(unsigned *)field = i;
			return 0;
		}
	return -EINVAL;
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

static int parse_name(const struct config_key *key, const char *text, void *field)
{
	int error = *text ? parse_string(key, text, field) : -EINVAL;

	for (char *letter = field; !error && *letter; letter++)
		*letter = (char)tolower((unsigned char)*letter);
	return error;
}

/* In quotes, unless it reads back the same without them. */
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
		fputc(*letter, stream);
	}
	fputc('"', stream);
}

static int parse_address(const struct config_key *key, const char *text, void *field)
{
	struct address address;
	int error = *text ? address_parse(text, &address) : 0;

	return error ? error : parse_string(key, text, field);
}

const struct config_type config_type_address = {
	.parse = parse_address,
	.print = print_string,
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

static int parse_uids(const struct config_key *key, const char *text, void *field)
{
	static const char separators[] = ", \t";
	struct config_uids *uids = field;
	int error = 0;

	*uids = (struct config_uids){ 0 };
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

static void print_uids(const struct config_key *key, const void *field, FILE *stream)
{
	const struct config_uids *uids = field;

	for (size_t i = 0; i < uids->count; i++)
		fprintf(stream, "%s%u", i ? ", " : "", uids->list[i]);
}

const struct config_type config_type_uids = {
	.parse = parse_uids,
	.print = print_uids,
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
	.expected = "a time above 0, such as 2ms, or none",
};

const struct config_type config_type_text = {
	.parse = parse_string,
	.print = print_string,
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
	.expected = "up to 64 different servers, such as cache1:11211, 10.0.0.2, [fd00::3]:11211",
};
