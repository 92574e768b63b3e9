/* Completes the settings with what only their mount can tell. */
#include <larder/config/fit.h>

#include <errno.h>
#include <string.h>

#include <larder/base/glob.h>
#include <larder/base/util.h>

#include "keys.h"

/* Returns `automatic` for auto, and for a share of a whole that is unknown. */
static uint64_t bytes_of(struct config_share share, uint64_t whole, uint64_t automatic)
{
	if (share.fraction == 1 && share.bytes != UINT64_MAX)
		return share.bytes;
	if (!whole || !share.bytes)
		return automatic;
	return MAX(MIN(share_of(whole, share.fraction), share.bytes), 1);
}

void config_fit_sizes(struct config *config, uint64_t disk_size, uint64_t automatic_size)
{
	config->cache.size = bytes_of(config->written.size, disk_size, 0);

	uint64_t capacity = config->cache.size ?: automatic_size;

	config->cache.max_file_size = bytes_of(config->written.max_file_size, capacity, UINT64_MAX);
	config->write.max_pending = bytes_of(config->written.max_pending, capacity, 0);
}

/* The length of the part of a glob that spells `directory`, or 0 if it starts with no such part. */
static size_t spelt_length(const char *glob, size_t length, const char *directory)
{
	size_t used = 0;

	for (; *directory && used < length; directory++, used++) {
		used += glob[used] == '\\';
		if (glob[used] != *directory)
			return 0;
	}
	return !*directory && (used == length || glob[used] == '/') ? used : 0;
}

/* The first of the mount's own paths that starts the glob, or NULL. Prefers the longest. */
static const char *find_root(const char *glob, size_t length, const struct config_mount *mount)
{
	const char *best = NULL;

	for (size_t i = 0; i < ARRAY_SIZE(mount->roots); i++) {
		const char *root = mount->roots[i];

		if (root && strlen(root) > strlen(best ?: "/") && spelt_length(glob, length, root))
			best = root;
	}
	return best;
}

/* Copies the shortest start of an absolute glob at which mount->follow() has something to say. */
static int follow_start(const char *glob, size_t length, const struct config_mount *mount,
			char start[PATH_MAX], char inside[PATH_MAX])
{
	size_t used = 0;
	int result = 0;

	for (size_t i = 0; !result && i < length && used + 1 < PATH_MAX; i++) {
		if (strchr("*?[{", glob[i]))
			break;
		i += glob[i] == '\\' && i + 1 < length;
		start[used++] = glob[i];
		start[used] = '\0';
		if (i + 1 == length || glob[i + 1] == '/')
			result = mount->follow(mount->context, start, inside);
	}
	return result;
}

/* Returns whether an absolute glob starts with `link`, a symlink to the mount's root. */
static bool find_link(struct config *config, const char *name, const char *glob, size_t length,
		      const struct config_mount *mount, char link[PATH_MAX])
{
	char inside[PATH_MAX];
	int result = follow_start(glob, length, mount, link, inside);

	if (result == 1 && !*inside)
		return spelt_length(glob, length, link) > 1;
	if ((result != 1 && result != -EREMOTE) || mount->has_directory(mount->context, link))
		return false;
	if (result == 1)
		config_warn(config,
			    "%s has '%.*s', but the mount has no directory %s; write %s for that "
			    "symlink",
			    name, (int)length, glob, link, inside);
	else
		config_warn(config,
			    "%s has '%.*s', but the mount has no directory %s; write the glob from "
			    "the mount's root",
			    name, (int)length, glob, link);
	return false;
}

/* A shell in the directory above the mountpoint completes paths such as "fast/models". */
static void doubt_relative(struct config *config, const char *name, const char *glob, size_t length,
			   const struct config_mount *mount)
{
	for (size_t i = 0; i < ARRAY_SIZE(mount->roots); i++) {
		const char *last = mount->roots[i] ? strrchr(mount->roots[i], '/') : NULL;
		size_t prefix = last && last[1] != '.' ? spelt_length(glob, length, last + 1) : 0;

		if (!prefix || prefix + 1 >= length)
			continue;
		if (!mount->has_directory(mount->context, last))
			config_warn(config,
				    "%s has '%.*s', but the mount has no directory %s; did you "
				    "mean '%.*s'?",
				    name, (int)length, glob, last, (int)(length - prefix),
				    glob + prefix);
		return;
	}
}

static void fit_list(struct config *config, const char *name, char *list, size_t size,
		     const struct config_mount *mount)
{
	size_t length;

	for (const char *next = list; (length = glob_next(&next)); next += length) {
		const char *root = find_root(next, length, mount);
		char *glob = list + (next - list), link[PATH_MAX];

		if (*glob != '/')
			doubt_relative(config, name, glob, length, mount);
		else if (!root && find_link(config, name, glob, length, mount, link))
			root = link;
		if (root && mount->has_directory(mount->context, root)) {
			config_warn(config,
				    "%s has '%.*s', which is taken from the mount's root, "
				    "since the mount has a directory %s of its own",
				    name, (int)length, glob, root);
		} else if (root) {
			/* The root has two bytes or more, so there is room for the star. */
			size_t prefix = spelt_length(glob, length, root);
			bool is_all = prefix + strspn(glob + prefix, "/") == length;
			size_t cut = is_all ? length - 2 : prefix;

			memmove(glob, glob + cut, strlen(glob + cut) + 1);
			length -= cut;
			if (is_all)
				glob[0] = glob[1] = '*';
		}
	}
	length = strlen(list);
	memset(list + length, 0, size - length);
}

#define FIT(name, list) fit_list(config, name, list, sizeof(list), mount)

void config_fit_globs(struct config *config, const struct config_mount *mount)
{
	FIT("cache.include", config->cache.rules.include);
	FIT("cache.exclude", config->cache.rules.exclude);
	FIT("cache.pin", config->cache.rules.pin);
	FIT("write.through", config->write.through);
	for (size_t i = 0; i < config->partitions.count; i++)
		FIT("a partition's match", config->partitions.list[i].match);
}
