/* The kinds of value that are sizes, shares of a size, or sizes a second. */
#include "types.h"

#include <errno.h>
#include <string.h>
#include <strings.h>

#include <larder/base/units.h>
#include <larder/base/util.h>

#include "doubts.h"
#include "words.h"

#define RATE_MIN 1024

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
	.doubt = config_doubt_size,
	.off = "0",
	.expected = "a size, such as 500M or 1.5G",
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
	.doubt = config_doubt_size,
	.off = "0",
	.expected = "a size (2G), a percentage up to 100% (5%), or both (5%, at most 10G)",
};

const struct config_type config_type_share_limit = {
	.parse = parse_share,
	.print = print_share,
	.doubt = config_doubt_size_limit,
	.off = "100%",
	.unlimited = "100%",
	.expected = "a size (2G), a percentage up to 100% (5%), or both (5%, at most 10G)",
};

static int parse_size_limit(const struct config_key *key, const char *text, void *field)
{
	struct config_share *share = field;

	*share = (struct config_share){ 0 };
	if (strcasecmp(text, "auto") == 0)
		return 0;
	return parse_share(key, text, field) ?: share->fraction < 1e-12 ? -ERANGE : 0;
}

static void print_size_limit(const struct config_key *key, const void *field, FILE *stream)
{
	if (((const struct config_share *)field)->fraction > 0)
		print_share(key, field, stream);
	else
		fputs("auto", stream);
}

const struct config_type config_type_size_limit = {
	.parse = parse_size_limit,
	.print = print_size_limit,
	.doubt = config_doubt_size_limit,
	.off = "auto",
	.unlimited = "auto",
	.expected = "a size, such as 500M or 1.5G, a percentage of cache.size, or auto",
};

static int parse_capacity(const struct config_key *key, const char *text, void *field)
{
	const struct config_share *share = field;

	return parse_size_limit(key, text, field)
		       ?: share->fraction > 0 && !share->bytes ? -ERANGE
							       : 0;
}

const struct config_type config_type_capacity = {
	.parse = parse_capacity,
	.print = print_size_limit,
	.doubt = config_doubt_size,
	.expected = "a size above 0, such as 500M or 1.5G, a percentage up to 100%, or auto",
};

static bool cut_suffix(char *text, const char *suffix, int (*compare)(const char *, const char *))
{
	size_t length = strlen(text), cut = strlen(suffix);

	if (length < cut || compare(text + length - cut, suffix) != 0)
		return false;
	text[length - cut] = '\0';
	return true;
}

/* Links are measured in powers of ten: 100 Mbit/s is 12,500,000 bytes a second. */
static int parse_bits(const char *text, uint64_t *rate)
{
	static const char prefixes[] = "kKmMgG";
	const char *prefix = *text ? strchr(prefixes, text[strlen(text) - 1]) : NULL;
	int error = units_parse_size(text, rate);

	if (error)
		return error;

	double bits = (double)*rate;

	for (long power = prefix ? (prefix - prefixes) / 2 + 1 : 0; power; power--)
		bits = bits / 1024 * 1000;
	*rate = (uint64_t)(bits / 8);
	return 0;
}

static int parse_rate(const struct config_key *key, const char *text, void *field)
{
	const char *slash = strchrnul(text, '/');
	uint64_t *rate = field;
	char size[64];
	int error;

	*rate = 0;
	if (strcasecmp(text, "off") == 0)
		return 0;
	if ((*slash && !config_is_word(slash + 1, "s sec second")) ||
	    (size_t)(slash - text) >= sizeof(size))
		return -EINVAL;
	snprintf(size, sizeof(size), "%.*s", (int)(slash - text), text);
	cut_suffix(size, "Bps", strcmp);
	if (cut_suffix(size, "bps", strcmp) || cut_suffix(size, "bit", strcasecmp) ||
	    cut_suffix(size, "bits", strcasecmp))
		error = parse_bits(size, rate);
	else
		error = units_parse_size(size, rate);
	return error ?: *rate < RATE_MIN ? -ERANGE : 0;
}

static void print_rate(const struct config_key *key, const void *field, FILE *stream)
{
	const uint64_t *rate = field;

	fputs(*rate ? units_exact_size(*rate).text : "off", stream);
}

const struct config_type config_type_rate = {
	.parse = parse_rate,
	.print = print_rate,
	.doubt = config_doubt_rate,
	.off = "off",
	.unlimited = "off",
	.expected = "a size a second of at least 1K, such as 20M, 20M/s or 100Mbit/s, or off",
};
