#include "stats.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define WHOLE "stats" /* the xattr with all the fields */

static json_t *count(uint64_t value)
{
	return json_integer((json_int_t)value);
}

json_t *stats_collect(struct daemon *daemon)
{
	const struct session *session = daemon->session;
	json_t *stats = json_object();
	struct store_stats store;
	int failed = 0;

	store_stats(daemon->store, &store);
	failed |= json_object_set_new(stats, "hits", count(store.hits));
	failed |= json_object_set_new(stats, "misses", count(store.misses));
	failed |= json_object_set_new(stats, "fetched_bytes", count(store.fetched_bytes));
	failed |= json_object_set_new(stats, "cached_bytes", count(store.cached_bytes));
	failed |= json_object_set_new(stats, "cached_files", count(store.cached_files));
	failed |= json_object_set_new(stats, "capacity_bytes", count(store.capacity_bytes));
	failed |= json_object_set_new(stats, "evictions", count(store.evictions));
	failed |= json_object_set_new(stats, "cleanups", count(store.cleanups));
	failed |= json_object_set_new(stats, "policy", json_string(store.policy));
	failed |= json_object_set_new(stats, "active_policy", json_string(store.active_policy));
	failed |=
		json_object_set_new(stats, "backing_state",
				    json_string(backing_is_down(daemon->backing) ? "down" : "up"));
	failed |= json_object_set_new(stats, "passthrough_opens",
				      count(session ? session_passthrough_opens(session) : 0));
	if (failed) {
		json_decref(stats);
		return NULL;
	}
	return stats;
}

static ssize_t pack_names(json_t *stats, char **names)
{
	size_t size = sizeof(SESSION_XATTR_PREFIX WHOLE);
	const char *field;
	json_t *value;
	char *end;

	json_object_foreach(stats, field, value)
		size += sizeof(SESSION_XATTR_PREFIX) + strlen(field);
	*names = malloc(size);
	if (!*names)
		return -ENOMEM;
	end = stpcpy(*names, SESSION_XATTR_PREFIX WHOLE) + 1;
	json_object_foreach(stats, field, value)
		end = stpcpy(stpcpy(end, SESSION_XATTR_PREFIX), field) + 1;
	return (ssize_t)size;
}

ssize_t stats_list_xattrs(void *context, char **names)
{
	json_t *stats = stats_collect(context);
	ssize_t size = stats ? pack_names(stats, names) : -ENOMEM;

	json_decref(stats);
	return size;
}

static ssize_t format_field(const json_t *field, char **text)
{
	if (!field)
		return -ENODATA;
	if (json_is_string(field))
		*text = strdup(json_string_value(field));
	else
		*text = json_dumps(field, JSON_ENCODE_ANY | JSON_COMPACT);
	return *text ? (ssize_t)strlen(*text) : -ENOMEM;
}

ssize_t stats_get_xattr(void *context, const char *name, uid_t caller, char **value)
{
	json_t *stats = stats_collect(context);
	ssize_t size;

	if (!stats)
		return -ENOMEM;
	size = format_field(strcmp(name, WHOLE) == 0 ? stats : json_object_get(stats, name), value);
	json_decref(stats);
	return size;
}
