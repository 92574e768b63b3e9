/* Reads the settings from their file, and from the command line. */
#include <larder/config/config.h>

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <xxhash.h>

#include <larder/base/path.h>
#include <larder/base/text_file.h>
#include <larder/base/units.h>

#include "keys.h"
#include "sections.h"
#include "syntax.h"

#define SYSTEM_FILE "/etc/larder/larder.conf"
#define ORIGIN_MAX  1024

struct loader {
	struct config config;
	const struct config_source *source;
	char directory[PATH_MAX];	   /* what paths are relative to */
	char origin[ORIGIN_MAX];	   /* the file and line, or the flag, being read */
	char watermark_origin[ORIGIN_MAX]; /* where a watermark was last set */
	struct problem cause;		   /* describes an error, without `origin` */
};

struct file_reader {
	struct loader *loader;
	char section[64];
};

/* `*owner` becomes what holds the key's field. */
static const struct config_key *find_key(struct loader *loader, const char *name, void **owner)
{
	struct config_partition *partition = NULL;
	const struct config_key *key;

	*owner = &loader->config;
	if (!config_is_partition(name))
		return config_key_find(name, &loader->cause);
	key = config_partition_key(&loader->config.partitions, name, &partition, &loader->cause);
	*owner = partition;
	return key;
}

static int apply(struct loader *loader, const struct config_key *key, void *owner,
		 const char *value)
{
	int error = config_key_set(key, owner, value, loader->directory, &loader->cause);

	if (error)
		return error;
	if (strstr(key->name, "_watermark"))
		memcpy(loader->watermark_origin, loader->origin, ORIGIN_MAX);
	if (strstr(key->name, "policy.") && loader->source->check_policy)
		return loader->source->check_policy(&loader->config, &loader->cause);
	return 0;
}

static int enter_section(struct file_reader *reader, char *line)
{
	struct problem *cause = &reader->loader->cause;
	const char *name = config_section_name(line);
	const struct config_partition *partition;

	if (!name)
		return problem_set(cause, -EINVAL, "expected '[section]' on a line of its own");
	snprintf(reader->section, sizeof(reader->section), "%s", name);
	if (!config_is_partition(name))
		return config_section_check(name, cause);
	partition = config_partition_enter(&reader->loader->config.partitions, name, cause);
	if (!partition)
		return -EINVAL;
	snprintf(reader->section, sizeof(reader->section), "partition.%s", partition->name);
	return 0;
}

static int apply_line(struct file_reader *reader, char *line)
{
	struct loader *loader = reader->loader;
	char full_name[256], *text = line + strcspn(line, "=:");
	const struct config_key *key;
	const char *name, *value;
	void *owner;

	if (!*text)
		return problem_set(
			&loader->cause, -EINVAL,
			"expected 'name = value', '[section]' or a comment that starts with #");
	*text++ = '\0';
	name = config_trim(line);
	if (*reader->section && !strchr(name, '.')) {
		snprintf(full_name, sizeof(full_name), "%s.%s", reader->section, name);
		name = full_name;
	}
	key = find_key(loader, name, &owner);
	if (!key)
		return -EINVAL;
	value = config_unwrap_value(text, key->type->is_path, &loader->cause);
	return value ? apply(loader, key, owner, value) : -EINVAL;
}

static int parse_text(struct loader *loader, const char *path, char *text)
{
	struct file_reader reader = { .loader = loader };
	int error = 0;

	for (int number = 1; text && !error; number++) {
		char *line = config_trim(strsep(&text, "\n"));

		snprintf(loader->origin, ORIGIN_MAX, "%.1000s:%d", path, number);
		if (*line == '[')
			error = enter_section(&reader, line);
		else if (*line && *line != '#' && *line != ';')
			error = apply_line(&reader, line);
	}
	return error;
}

static bool exists(const char *path)
{
	return access(path, F_OK) == 0;
}

static int make_absolute(const struct config_source *source, char path[PATH_MAX], const char *name)
{
	if (source->directory)
		return path_join(path, source->directory, name);
	return path_absolute(path, name);
}

int config_find_file(const struct config_source *source, char path[PATH_MAX])
{
	char other[PATH_MAX];

	if (source->file) {
		if (path_expand_home(other, source->file) != 0 ||
		    make_absolute(source, path, other) != 0)
			snprintf(path, PATH_MAX, "%s", source->file); /* reading it will say why */
		return 0;
	}
	if (path_user_directory(other, "XDG_CONFIG_HOME", "~/.config") == 0 &&
	    path_join(path, other, "larder/larder.conf") == 0 && exists(path))
		return 0;
	snprintf(path, PATH_MAX, "%s", SYSTEM_FILE);
	return exists(path) ? 0 : -ENOENT;
}

static int load_file(struct loader *loader)
{
	char path[PATH_MAX], *text;
	int error;

	if (config_find_file(loader->source, path) != 0)
		return 0;
	error = text_file_read(path, &text, &loader->cause);
	if (error)
		return error;
	memcpy(loader->directory, path, strlen(path) + 1);
	path_to_parent(loader->directory);
	error = parse_text(loader, path, text);
	free(text);
	return error;
}

static uint64_t hash_value(const struct config_key *key, const void *owner)
{
	return XXH3_64bits((const char *)owner + key->offset, key->size);
}

static int overrule(struct loader *loader, size_t index, const struct config_key *key, void *owner,
		    const char *value)
{
	uint64_t before = hash_value(key, owner);
	int error = apply(loader, key, owner, value);

	loader->config.overruled[index] = hash_value(key, owner) == before ? 0 : before;
	return error;
}

static int apply_override(struct loader *loader, size_t index)
{
	const struct config_override *override = &loader->source->overrides[index];
	const char *name = override->key, *value = override->text;
	const struct config_key *key;
	char own_name[128], trimmed[128];
	void *owner;

	snprintf(loader->origin, ORIGIN_MAX, "%s %.200s", override->flag, override->text);
	if (!name) {
		value = strchr(override->text, '=');
		if (!value)
			return problem_set(&loader->cause, -EINVAL,
					   "expected KEY=VALUE, such as cache.size=10G");
		snprintf(own_name, sizeof(own_name), "%.*s", (int)(value++ - override->text),
			 override->text);
		name = config_trim(own_name);
	}
	key = find_key(loader, name, &owner);
	if (!key)
		return -EINVAL;
	if (!key->type->is_path && strlen(value) < sizeof(trimmed)) {
		memcpy(trimmed, value, strlen(value) + 1);
		value = config_trim(trimmed);
	}
	return overrule(loader, index, key, owner, value);
}

static int load_overrides(struct loader *loader)
{
	const struct config_source *source = loader->source;
	int error = 0;

	if (make_absolute(source, loader->directory, "") != 0)
		*loader->directory = '\0'; /* it was deleted: a relative path will fail when used */
	for (size_t i = 0; i < source->override_count && !error; i++)
		error = apply_override(loader, i);
	return error;
}

static int check_watermarks(struct loader *loader)
{
	const struct config_cache *cache = &loader->config.cache;

	if (cache->low_watermark <= cache->high_watermark)
		return 0;
	memcpy(loader->origin, loader->watermark_origin, ORIGIN_MAX);
	return problem_set(&loader->cause, -EINVAL,
			   "cache.low_watermark (%s) is above cache.high_watermark (%s); lower it",
			   units_percent(cache->low_watermark).text,
			   units_percent(cache->high_watermark).text);
}

/* A fault among the partitions involves several settings, so the message names no line or flag. */
static int check_partitions(struct loader *loader)
{
	*loader->origin = '\0';
	return config_partitions_check(&loader->config, &loader->cause);
}

static int check_tier(struct loader *loader)
{
	const struct config_tier *tier = &loader->config.tier;

	if (!*tier->servers || *tier->key_file)
		return 0;
	*loader->origin = '\0';
	return problem_set(&loader->cause, -EINVAL,
			   "tier.servers needs tier.key_file: a private file of 32 random bytes or "
			   "more, the same on every machine");
}

/* Last, so that only the script that counts is read. */
static int load_script(struct loader *loader)
{
	struct config *config = &loader->config;
	struct problem cause;
	size_t length;
	char *text;

	if (!*config->policy.script)
		return 0;
	*loader->origin = '\0';
	if (text_file_read(config->policy.script, &text, &cause) < 0)
		return problem_set(&loader->cause, -EINVAL, "policy.script: %s", cause.text);
	length = snprintf(config->script_text, sizeof(config->script_text), "%s", text);
	free(text);
	if (length > CONFIG_SCRIPT_MAX)
		return problem_set(&loader->cause, -EINVAL,
				   "policy.script: %s is over %d KiB; shorten it",
				   config->policy.script, CONFIG_SCRIPT_MAX / 1024);
	if (!loader->source->check_policy)
		return 0;
	return loader->source->check_policy(config, &loader->cause);
}

int config_load(struct config *config, const struct config_source *source, struct problem *problem)
{
	struct loader loader = { .source = source };
	int error;

	config_init(&loader.config);
	if (source->adjust_defaults)
		source->adjust_defaults(&loader.config);
	error = load_file(&loader);
	if (!error)
		error = load_overrides(&loader);
	if (!error)
		error = check_watermarks(&loader);
	if (!error)
		error = check_partitions(&loader);
	if (!error)
		error = check_tier(&loader);
	if (!error && source->check_all)
		error = source->check_all(&loader.config, &loader.cause);
	if (!error)
		error = load_script(&loader);
	if (error)
		return problem_set(problem, error, "%s%s%s", loader.origin,
				   *loader.origin ? ": " : "", loader.cause.text);
	*config = loader.config;
	return 0;
}
