/* The table of settings: their names, and how each value is read and written. */
#pragma once

#include <larder/config/config.h>

struct config_key;

struct config_type {
	/* Returns 0, -EINVAL or -ERANGE. A path is stored as written. */
	int (*parse)(const struct config_key *key, const char *text, void *field);
	void (*print)(const struct config_key *key, const void *field, FILE *stream);
	const char *expected; /* completes "expected ..." */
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

/* `owner` is the config, or one of its partitions. A relative path is taken from `directory`. */
int config_key_set(const struct config_key *key, void *owner, const char *text,
		   const char *directory, struct problem *problem);
