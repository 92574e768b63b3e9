#include "keys.h"

#include <errno.h>
#include <stdarg.h>
#include <string.h>
#include <strings.h>

#include <larder/base/clock.h>
#include <larder/base/nearest.h>
#include <larder/base/util.h>

#include "sections.h"
#include "types.h"
#include "words.h"

#define KEY(field, kind) KEY_AT(#field, field, kind)
#define KEY_AT(text, field, kind)                                                                  \
	.name = (text), .offset = offsetof(struct config, field),                                  \
	.size = sizeof(((struct config *)NULL)->field), .type = &config_type_##kind
#define CHOICES(...) .choices = ((const char *const[]){ __VA_ARGS__, NULL })

static const char *const sections[] = { "cache",    "backing",	      "write", "policy",
					"prefetch", "series",	      "tier",  "metrics",
					"log",	    "partition NAME", NULL };

const struct config_key config_keys[] = {
	{ KEY(cache.dir, path), .needs_remount = true },
	{ KEY_AT("cache.size", written.size, capacity) },
	{ KEY(cache.high_watermark, watermark) },
	{ KEY(cache.low_watermark, watermark) },
	{ KEY(cache.min_free, share) },
	{ KEY_AT("cache.max_file_size", written.max_file_size, size_limit) },
	{ KEY(cache.max_names, count) },
	{ KEY(cache.hit_memory, share) },
	{ KEY_AT("cache.include", cache.rules.include, globs) },
	{ KEY_AT("cache.exclude", cache.rules.exclude, globs) },
	{ KEY_AT("cache.pin", cache.rules.pin, globs) },
	{ KEY(cache.verify, choice), CHOICES("crash", "always"), .needs_remount = true },
	{ KEY(cache.passthrough, choice), CHOICES("auto", "off"), .needs_remount = true },
	{ KEY(backing.ttl, ttl) },
	{ KEY(backing.timeout, timeout) },
	{ KEY(backing.offline, choice), CHOICES("serve", "fail") },
	{ KEY(backing.concurrency, concurrency) },
	{ KEY(backing.read_limit, rate) },
	{ KEY(backing.write_limit, rate) },
	{ KEY(write.mode, choice), CHOICES("through", "back"), .needs_remount = true },
	{ KEY(write.delay, delay) },
	{ KEY_AT("write.max_pending", written.max_pending, capacity) },
	{ KEY(write.fsync, choice), CHOICES("local", "backing") },
	{ KEY(write.through, globs) },
	{ KEY(policy.name, name) },
	{ KEY(policy.goal, choice), CHOICES("time", "files", "bytes") },
	{ KEY(policy.script, path) },
	{ KEY(prefetch.mode, choice), CHOICES("auto", "markov", "off") },
	{ KEY(series.size, size) },
	{ KEY(tier.servers, servers), .needs_remount = true },
	{ KEY(tier.replicas, replicas), .needs_remount = true },
	{ KEY(tier.key_file, path), .needs_remount = true },
	{ KEY(tier.namespace, text), .needs_remount = true },
	{ KEY(tier.timeout, timeout), .needs_remount = true },
	{ KEY(metrics.listen, address), .needs_remount = true },
	{ KEY(log.level, choice), CHOICES("error", "warning", "info", "debug") },
	{ KEY(log.file, path) },
	{ 0 },
};

void config_init(struct config *config)
{
	*config = (struct config){
		.cache.high_watermark = 0.95,
		.cache.low_watermark = 0.90,
		.cache.min_free = { .fraction = 0.05, .bytes = 10 * GIB },
		.cache.max_file_size = UINT64_MAX,
		.cache.max_names = 5000000,
		.cache.hit_memory = { .fraction = 0.02, .bytes = UINT64_MAX },
		.cache.verify = CONFIG_VERIFY_CRASH,
		.cache.passthrough = CONFIG_PASSTHROUGH_AUTO,
		.backing.ttl = 60 * SECOND,
		.backing.timeout = 10 * SECOND,
		.backing.offline = CONFIG_OFFLINE_SERVE,
		.backing.concurrency = 32,
		.write.mode = CONFIG_WRITE_THROUGH,
		.write.delay = 2 * SECOND,
		.write.fsync = CONFIG_FSYNC_LOCAL,
		.policy.name = "auto",
		.policy.goal = CONFIG_GOAL_TIME,
		.prefetch.mode = CONFIG_PREFETCH_AUTO,
		.series.size = 64 * MIB,
		.tier.replicas = 2,
		.tier.timeout = 150 * MILLISECOND,
		.log.level = LOG_LEVEL_INFO,
	};
}

static const char *without_section(const char *name)
{
	const char *dot = strrchr(name, '.');

	return dot ? dot + 1 : name;
}

/* The section counts only in a tie: a good name in the wrong section is a common slip. */
static const char *nearest_key(const char *wrong)
{
	struct nearest best = { .wrong = wrong };
	size_t best_distance = SIZE_MAX;

	for (const struct config_key *key = config_keys; key->name; key++) {
		struct nearest own = { .wrong = without_section(wrong) };

		nearest_offer(&own, without_section(key->name));
		if (own.distance < best_distance) {
			best_distance = own.distance;
			best.name = NULL;
		}
		if (own.distance == best_distance && (!best.name || strchr(wrong, '.')))
			nearest_offer(&best, key->name);
	}

	struct nearest own = { .wrong = without_section(wrong) };

	nearest_offer(&own, without_section(best.name ?: ""));
	return nearest_is_worth_suggesting(&own) ? best.name : NULL;
}

/* The key that an unknown name may stand for, or NULL. "write.back" is read as one word first. */
static const char *likely_key(const char *wrong)
{
	char word[128];

	snprintf(word, sizeof(word), "%s", wrong);
	for (char *dot = word; (dot = strchr(dot, '.'));)
		*dot = '_';
	return config_key_suggest(word) ?: config_key_suggest(without_section(wrong)) ?: nearest_key(wrong);
}

const char *config_key_meant(const char *name)
{
	for (const struct config_key *key = config_keys; key->name; key++)
		if (strcasecmp(name, without_section(key->name)) == 0)
			return key->name;
	return config_key_suggest(name);
}

const struct config_key *config_key_find(const char *name, struct problem *problem)
{
	for (const struct config_key *key = config_keys; key->name; key++)
		if (strcasecmp(name, key->name) == 0)
			return key;

	const char *likely = likely_key(name);

	if (config_is_word(without_section(name), "ro readonly allowother"))
		problem_set(problem, -EINVAL,
			    "'%.100s' is not a setting; mount with -o ro or -o allow_other", name);
	else if (likely)
		problem_set(problem, -EINVAL, "unknown setting '%.100s'; did you mean '%s'?", name,
			    likely);
	else
		problem_set(problem, -EINVAL,
			    "unknown setting '%.100s'; 'larder config' lists the settings", name);
	return NULL;
}

int config_section_check(const char *section, struct problem *problem)
{
	const char *nearest = nearest_name(section, sections);

	if (strcasecmp(section, nearest) == 0)
		return 0;
	return problem_set(problem, -EINVAL, "unknown section [%.100s]; did you mean [%s]?",
			   section, nearest);
}

void config_append_name(char *list, size_t size, const char *name)
{
	size_t used = strlen(list);

	snprintf(list + used, size - used, "%s%s", used ? ", " : "", name);
}

void config_warn(struct config *config, const char *format, ...)
{
	struct config_warnings *warnings = &config->warnings;
	va_list arguments;

	if (warnings->count == CONFIG_WARNINGS_MAX) {
		snprintf(warnings->list[warnings->count - 1], CONFIG_WARNING_MAX,
			 "more settings are in doubt; mend those above to see them");
		return;
	}
	va_start(arguments, format);
	vsnprintf(warnings->list[warnings->count++], CONFIG_WARNING_MAX, format, arguments);
	va_end(arguments);
}

void config_print(const struct config *config, FILE *stream)
{
	for (const struct config_key *key = config_keys; key->name; key++) {
		const char *name = without_section(key->name);
		int prefix = (int)(name - key->name);

		if (key == config_keys || strncmp(key->name, key[-1].name, (size_t)prefix) != 0)
			fprintf(stream, "%s[%.*s]\n", key == config_keys ? "" : "\n", prefix - 1,
				key->name);
		fprintf(stream, "%s = ", name);
		key->type->print(key, (const char *)config + key->offset, stream);
		fputc('\n', stream);
	}
	config_partitions_print(&config->partitions, stream);
}

const char *config_key_name(size_t index, const char *const **choices)
{
	*choices = config_keys[index].choices;
	return config_keys[index].name;
}

void config_keep_fixed(struct config *wanted, const struct config *running, char *names,
		       size_t size)
{
	*names = '\0';
	for (const struct config_key *key = config_keys; key->name; key++) {
		const char *old = (const char *)running + key->offset;
		char *new = (char *)wanted + key->offset;

		if (key->needs_remount && memcmp(new, old, key->size) != 0) {
			memcpy(new, old, key->size);
			config_append_name(names, size, key->name);
		}
	}
}

void config_list_overruling(const struct config *config, const struct config *first,
			    const struct config_source *source, char *flags, size_t size)
{
	*flags = '\0';
	for (size_t i = 0; i < source->override_count; i++) {
		const struct config_override *override = &source->overrides[i];
		char flag[128];

		if (!config->overruled[i] || config->overruled[i] == first->overruled[i])
			continue;
		snprintf(flag, sizeof(flag), "%s %s", override->flag, override->text);
		config_append_name(flags, size, flag);
	}
}
