/* The pending changes of a mount or a cache directory, read one at a time. */
#pragma once

#include <jansson.h>
#include <stdio.h>

#include <larder/base/mounts.h>
#include <larder/base/problem.h>

/* These give a stream that the caller closes. */
int pending_list_of_mount(const struct mount_info *mount, FILE **list, struct problem *problem);
int pending_list_of_cache(const char *path, FILE **list, struct problem *problem);

/*
 * Releases `*item`, which starts as NULL, and reads the next into it; pending_print() describes its
 * fields. Returns 1, or else 0 at the end or an error, and then `*item` is NULL.
 */
int pending_list_next(FILE *list, json_t **item, struct problem *problem);

/* A text field of an item, still escaped; NULL if it has none. */
static inline const char *pending_text(const json_t *item, const char *field)
{
	return json_string_value(json_object_get(item, field));
}
