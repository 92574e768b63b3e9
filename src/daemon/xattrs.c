#include "xattrs.h"

#include <errno.h>
#include <inttypes.h>
#include <linux/limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/base/escape.h>
#include <larder/base/util.h>
#include <larder/evictor/history.h>
#include <larder/ops/ops.h>

#include "stats.h"

#define NEXT_FILES 8

/* These return the length of a value that the caller frees. */
struct xattr {
	const char *name;
	ssize_t (*get)(struct daemon *daemon, struct node *node, char **value);
	bool names_files; /* only the mount's owner and root may read the value */
};

static ssize_t give_text(char *text, char **value)
{
	*value = text;
	return text ? (ssize_t)strlen(text) : -ENOMEM;
}

/* Takes `json`, which may be NULL for want of memory. */
static ssize_t give_json(json_t *json, char **value)
{
	char *text =
		json_is_string(json)
			? strdup(json_string_value(json))
			: json_dumps(json, JSON_ENCODE_ANY | JSON_COMPACT | JSON_REAL_PRECISION(6));

	json_decref(json);
	return give_text(text, value);
}

/* Consumes `array` and `item`. Returns the longer array, or NULL if either was NULL. */
static json_t *appended(json_t *array, json_t *item)
{
	if (json_array_append_new(array, item) == 0)
		return array;
	json_decref(array);
	return NULL;
}

static ssize_t get_stats(struct daemon *daemon, struct node *node, char **value)
{
	return give_json(stats_collect(daemon), value);
}

static ssize_t get_mrc(struct daemon *daemon, struct node *node, char **value)
{
	struct curve curve;

	history_curve(daemon->evictor, &curve);
	return give_text(curve_json(&curve), value);
}

static ssize_t get_series(struct daemon *daemon, struct node *node, char **value)
{
	struct history_interval intervals[HISTORY_INTERVALS];
	size_t count = history_intervals(daemon->evictor, intervals);
	json_t *series = json_array();

	for (const struct history_interval *at = intervals; at < intervals + count; at++)
		series = appended(
			series,
			json_pack("{s:I, s:I, s:I, s:I, s:I, s:I}", "start", (json_int_t)at->start,
				  "end", (json_int_t)at->start + HISTORY_INTERVAL_SECONDS, "hits",
				  (json_int_t)at->hits, "misses", (json_int_t)at->misses, "bytes",
				  (json_int_t)at->hit_bytes + (json_int_t)at->missed_bytes,
				  "missed_bytes", (json_int_t)at->missed_bytes));
	return give_json(series, value);
}

static ssize_t get_fans(struct daemon *daemon, struct node *node, char **value)
{
	return give_text(evictor_fans(daemon->evictor), value);
}

static const struct xattr of_root[] = {
	{ "stats", .get = get_stats },
	{ "mrc", .get = get_mrc },
	{ "series", .get = get_series },
	{ "fans", .get = get_fans },
	{ 0 },
};

static ssize_t get_state(struct daemon *daemon, struct node *node, char **value)
{
	static const char *const words[] = {
		[COPY_ABSENT] = "absent", [COPY_PARTIAL] = "partial", [COPY_COMPLETE] = "cached"
	};
	enum copy_state state;
	int error = node_state(node, &state);

	return error ? error : give_text(strdup(words[state]), value);
}

static ssize_t get_accesses(struct daemon *daemon, struct node *node, char **value)
{
	uint64_t count = 0;
	int error = node_accesses(node, &count);

	return error ? error : give_json(json_integer((json_int_t)count), value);
}

static ssize_t get_pinned(struct daemon *daemon, struct node *node, char **value)
{
	int pinned = node_is_pinned(node);

	return pinned < 0 ? pinned : give_json(json_integer(pinned), value);
}

/* A file that has gone since is left out. */
static json_t *add_next(json_t *files, struct tree *tree, const struct engine_next *next)
{
	char text[XATTR_SIZE_MAX / NEXT_FILES / 4];
	char *path;

	if (tree_path_of(tree, next->id, &path) != 0)
		return files;
	escape_text(text, sizeof(text), path);
	free(path);
	return appended(files,
			json_pack("{s:s, s:f}", "path", text, "probability", next->probability));
}

static ssize_t get_next(struct daemon *daemon, struct node *node, char **value)
{
	struct engine_next next[NEXT_FILES] = { 0 };
	uint64_t unused;
	ssize_t count = node_accesses(node, &unused);

	if (!count)
		count = history_next(daemon->evictor, node_id(node), next, ARRAY_SIZE(next));
	if (count < 0)
		return count;

	json_t *files = json_array();

	for (ssize_t i = 0; i < count; i++)
		files = add_next(files, daemon->tree, &next[i]);
	return give_json(files, value);
}

static const struct xattr of_files[] = {
	{ "state", .get = get_state },
	{ "accesses", .get = get_accesses },
	{ "pinned", .get = get_pinned },
	{ "next", .get = get_next, .names_files = true },
	{ 0 },
};

static ssize_t get_field(struct daemon *daemon, const char *name, char **value)
{
	json_t *stats = stats_collect(daemon);
	json_t *field = json_incref(json_object_get(stats, name));

	json_decref(stats);
	if (!field)
		return stats ? -ENODATA : -ENOMEM;
	return give_json(field, value);
}

ssize_t xattrs_get(void *context, struct node *node, const char *name, uid_t caller, char **value)
{
	for (const struct xattr *xattr = node ? of_files : of_root; xattr->name; xattr++) {
		if (strcmp(name, xattr->name) != 0)
			continue;
		if (xattr->names_files && caller != 0 && caller != getuid())
			return -EACCES;
		return xattr->get(context, node, value);
	}
	return node ? -ENODATA : get_field(context, name, value);
}

ssize_t xattrs_list(void *context, char **names)
{
	json_t *stats = stats_collect(context);
	size_t size = 0;
	FILE *stream = stats ? open_memstream(names, &size) : NULL;
	const char *field;
	json_t *unused;

	if (stream) {
		for (const struct xattr *xattr = of_root; xattr->name; xattr++)
			fprintf(stream, SESSION_XATTR_PREFIX "%s%c", xattr->name, '\0');
		json_object_foreach(stats, field, unused)
			fprintf(stream, SESSION_XATTR_PREFIX "%s%c", field, '\0');
	}
	json_decref(stats);
	return stream && fclose(stream) == 0 ? (ssize_t)size : -ENOMEM;
}
