/* The table of settings: their names, and how each value is read and written. */
#pragma once

#include <larder/config/config.h>

struct config_key;

/* One value on its way to a field. */
struct config_value {
	const char *text;      /* without its comment, and without quotes around the whole */
	const char *directory; /* what a path is relative to */
	bool quoted;
	bool appends; /* the items of a list join those that the field has */
	/* Why the value may not mean what its writer thought, as it follows the key's name. */
	char doubt[CONFIG_WARNING_MAX];
};

/* Given a `text` that was parsed into `field`, calls config_doubt() if there is cause. */
typedef void config_doubter(const struct config_key *key, const char *text, const void *field,
			    struct config_value *value);

struct config_type {
	/* Returns 0, -EINVAL or -ERANGE. A path is stored as written. */
	int (*parse)(const struct config_key *key, const char *text, void *field);
	/* Only a list has this: as `parse`, but keeps the field's items. */
	int (*append)(const struct config_key *key, const char *text, void *field);
	void (*print)(const struct config_key *key, const void *field, FILE *stream);
	config_doubter *doubt; /* may be NULL */
	const char *expected;  /* completes "expected ..." */
	/* What is parsed in place of "none" and its like, and of "unlimited". May be NULL. */
	const char *off, *unlimited;
	bool is_path;
};

struct config_key {
	const char *name;    /* "section.name" */
	size_t offset, size; /* of the field, in struct config or struct config_partition */
	const struct config_type *type;
	const char *const *choices; /* of an enum, in its order; ends with NULL */
	bool needs_remount;
};

/* Grouped by section. Ends with a NULL name. */
extern const struct config_key config_keys[];

/* Finds a key in any letter case. Otherwise returns NULL, and `problem` offers the nearest name. */
const struct config_key *config_key_find(const char *name, struct problem *problem);
/* Checks a section's name in any letter case. On failure, `problem` offers the nearest name. */
int config_section_check(const char *section, struct problem *problem);

/* Adds a name to a list with commas, as far as it fits. */
void config_append_name(char *list, size_t size, const char *name);
/* Adds to config->warnings, as far as they have room. */
void config_warn(struct config *config, const char *format, ...)
	__attribute__((format(printf, 2, 3)));

/* value.c */

/* `owner` is the config, or one of its partitions. */
int config_key_set(const struct config_key *key, void *owner, struct config_value *value,
		   struct problem *problem);
/* Fills value->doubt, unless an earlier doubt has. */
void config_doubt(struct config_value *value, const char *format, ...)
	__attribute__((format(printf, 2, 3)));
/* Replaces variables and a leading "~", and takes a relative path from `directory`. */
int config_expand_path(char path[PATH_MAX], const char *text, const char *directory,
		       struct problem *problem);
