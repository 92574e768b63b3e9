/* Reads the settings from their file, and from the command line. */
#include <larder/config/config.h>

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <xxhash.h>

#include <larder/base/path.h>
#include <larder/base/text_file.h>
#include <larder/base/units.h>
#include <larder/config/fit.h>

#include "keys.h"
#include "sections.h"
#include "syntax.h"
#include "types.h"
#include "words.h"

#define SYSTEM_FILE "/etc/larder/larder.conf"
#define ORIGIN_MAX  1024
/* More than there are settings, those of every partition included. */
#define GIVEN_MAX 512

/* A setting that the file, or else the command line, has given already. */
struct given {
	const void *field;
	int line; /* 0 for a flag */
};

struct loader {
	struct config config;
	const struct config_source *source;
	char directory[PATH_MAX];	   /* what paths are relative to */
	char origin[ORIGIN_MAX];	   /* the file and line, or the flag, being read */
	char watermark_origin[ORIGIN_MAX]; /* where a watermark was last set */
	struct problem cause;		   /* describes an error, without `origin` */
	int line;
	struct given given[GIVEN_MAX];
	size_t given_count;
};

struct file_reader {
	struct loader *loader;
	char section[64];
	/* The last setting, if it is a list: further lines may go on with it. */
	const struct config_key *list;
	void *list_owner;
	size_t list_indent;
	bool list_is_open; /* its last line ended with a comma or a backslash */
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

static uint64_t hash_value(const struct config_key *key, const void *owner)
{
	return XXH3_64bits((const char *)owner + key->offset, key->size);
}

static void set_defaults(struct config *config, const struct config_source *source)
{
	config_init(config);
	if (source->adjust_defaults)
		source->adjust_defaults(config);
}

static int set_value(struct loader *loader, const struct config_key *key, void *owner,
		     struct config_value *value)
{
	struct config defaults;

	/* A list, a path or a free text could well be the word itself. */
	if (owner != &loader->config || key->type->append || key->type->is_path ||
	    key->type == &config_type_text || !config_is_word(value->text, "default"))
		return config_key_set(key, owner, value, &loader->cause);
	set_defaults(&defaults, loader->source);
	memcpy((char *)owner + key->offset, (char *)&defaults + key->offset, key->size);
	return 0;
}

/* Notes that the field is given here. Returns the line that last gave it, 0 for a flag, or -1. */
static int note_given(struct loader *loader, const void *field)
{
	struct given *given = loader->given;

	while (given < loader->given + loader->given_count && given->field != field)
		given++;

	int earlier = given < loader->given + loader->given_count ? given->line : -1;

	loader->given_count += earlier < 0;
	assert(loader->given_count < GIVEN_MAX);
	*given = (struct given){ field, loader->line };
	return earlier;
}

/* A list that is given again grows, if it can. Of other settings the last value counts. */
static int set_again(struct loader *loader, const struct config_key *key, void *owner,
		     struct config_value *value, int earlier)
{
	uint64_t before = hash_value(key, owner);
	struct config_value more = *value;

	more.appends = true;
	if (key->type->append && *value->text && set_value(loader, key, owner, &more) == 0) {
		*value = more;
		config_doubt(value, "is given more than once, and the lists are joined; give it "
				    "once, with commas between the items");
		return 0;
	}

	int error = set_value(loader, key, owner, value);

	if (earlier && hash_value(key, owner) != before)
		config_doubt(value, "was set on line %d too; the last value counts", earlier);
	return error;
}

static int apply(struct loader *loader, const struct config_key *key, void *owner,
		 struct config_value *value)
{
	int earlier = note_given(loader, (char *)owner + key->offset);
	int error = earlier < 0 || value->appends ? set_value(loader, key, owner, value)
						  : set_again(loader, key, owner, value, earlier);

	if (error)
		return error;
	if (*value->doubt)
		config_warn(&loader->config, "%s: %s %s", loader->origin, key->name, value->doubt);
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

	reader->list = NULL;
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

static int apply_text(struct file_reader *reader, const struct config_key *key, void *owner,
		      char *text, bool appends)
{
	struct loader *loader = reader->loader;
	struct config_value value = { .directory = loader->directory, .appends = appends };
	size_t length = strlen(text);
	bool has_backslash = key->type->append && length > 1 && text[length - 1] == '\\' &&
			     strchr(", \t", text[length - 2]);

	text[length - has_backslash] = '\0';

	int error = config_unwrap_value(text, key->type, &value, &loader->cause);

	if (error)
		return error;
	reader->list = key->type->append ? key : NULL;
	reader->list_owner = owner;
	reader->list_is_open =
		has_backslash || (*value.text && value.text[strlen(value.text) - 1] == ',');
	return apply(loader, key, owner, &value);
}

/* The setting that starts a line, or NULL and a problem. */
static const struct config_key *read_key(struct file_reader *reader, const char *line, void **owner)
{
	size_t length = strcspn(line, "=:");
	char own_name[128], full_name[256];

	if (!line[length]) {
		problem_set(&reader->loader->cause, -EINVAL,
			    "expected 'name = value', '[section]' or a comment that starts with #");
		return NULL;
	}
	snprintf(own_name, sizeof(own_name), "%.*s", (int)length, line);

	const char *name = config_trim(own_name);

	snprintf(full_name, sizeof(full_name), "%s.%s", reader->section, name);
	return find_key(reader->loader, *reader->section && !strchr(name, '.') ? full_name : name,
			owner);
}

static int apply_line(struct file_reader *reader, char *line, size_t indent)
{
	void *owner;
	const struct config_key *key = read_key(reader, line, &owner);

	if (key) {
		reader->list_indent = indent;
		return apply_text(reader, key, owner, line + strcspn(line, "=:") + 1, false);
	}
	if (reader->list && line[strcspn(line, "=#")] != '=' &&
	    (reader->list_is_open || indent > reader->list_indent))
		return apply_text(reader, reader->list, reader->list_owner,
				  line + (strncmp(line, "- ", 2) == 0 ? 2 : 0), true);
	return -EINVAL;
}

static int parse_text(struct loader *loader, const char *path, char *text)
{
	struct file_reader reader = { .loader = loader };
	int error = 0;

	for (loader->line = 1; text && !error; loader->line++) {
		size_t indent = strspn(text, " \t");
		char *line = config_trim(strsep(&text, "\n"));

		snprintf(loader->origin, ORIGIN_MAX, "%.1000s:%d", path, loader->line);
		if (*line == '[')
			error = enter_section(&reader, line);
		else if (*line && *line != '#' && *line != ';')
			error = apply_line(&reader, line, indent);
	}
	return error;
}

static bool exists(const char *path)
{
	return access(path, F_OK) == 0;
}

/* A leading ".." is resolved, since the working directory may be gone when the file is read again.
 */
static int make_absolute(const struct config_source *source, char path[PATH_MAX], const char *name)
{
	char directory[PATH_MAX];

	if (!source->directory)
		return path_absolute(path, name);
	(void)snprintf(directory, sizeof(directory), "%s", source->directory);
	for (char *last; strncmp(name, "../", 3) == 0 && (last = strrchr(directory, '/'));
	     name += 2 + strspn(name + 2, "/"))
		last[last == directory] = '\0';
	return path_join(path, directory, name);
}

int config_find_file(const struct config_source *source, char path[PATH_MAX])
{
	char other[PATH_MAX];
	struct problem unused;

	if (source->file) {
		if (make_absolute(source, path, source->file) == 0 && exists(path))
			return 0;
		if (config_expand_path(other, source->file, "", &unused) != 0 ||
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

static int overrule(struct loader *loader, size_t index, const struct config_key *key, void *owner,
		    const char *text)
{
	struct config_value value = { .directory = loader->directory };
	uint64_t before = hash_value(key, owner);
	char *copy = strdup(text);

	if (!copy)
		return problem_set(&loader->cause, -ENOMEM, "out of memory");
	config_unwrap_flag(copy, key->type, &value);

	int error = apply(loader, key, owner, &value);

	free(copy);
	loader->config.overruled[index] = hash_value(key, owner) == before ? 0 : before;
	return error;
}

static int apply_override(struct loader *loader, size_t index)
{
	const struct config_override *override = &loader->source->overrides[index];
	const char *name = override->key, *value = override->text;
	const struct config_key *key;
	char own_name[128];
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
	return key ? overrule(loader, index, key, owner, value) : -EINVAL;
}

static int load_overrides(struct loader *loader)
{
	const struct config_source *source = loader->source;
	int error = 0;

	loader->line = 0;
	loader->given_count = 0;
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

	const struct config_source *source = loader->source;
	int error = source->check_policy ? source->check_policy(config, &loader->cause) : 0;

	if (!error && source->review_script && source->review_script(config, &cause))
		config_warn(config, "%s", cause.text);
	return error;
}

int config_load(struct config *config, const struct config_source *source, struct problem *problem)
{
	struct loader loader = { .source = source };
	int error;

	set_defaults(&loader.config, source);
	error = load_file(&loader);
	if (!error)
		error = load_overrides(&loader);
	config_fit_sizes(&loader.config, 0, 0);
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
