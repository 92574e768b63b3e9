#include <larder/base/path.h>

#include <errno.h>
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

int path_join(char joined[PATH_MAX], const char *directory, const char *name)
{
	const char *prefix = *name == '/' ? "" : directory;
	size_t length = strlen(prefix);
	bool needs_slash = length > 0 && prefix[length - 1] != '/' && *name;
	int needed = snprintf(joined, PATH_MAX, "%s%s%s", prefix, needs_slash ? "/" : "", name);

	return needed >= PATH_MAX ? -ENAMETOOLONG : 0;
}

int path_absolute(char absolute[PATH_MAX], const char *path)
{
	char directory[PATH_MAX] = "";

	if (*path != '/' && !getcwd(directory, sizeof(directory)))
		return -errno;
	return path_join(absolute, directory, path);
}

/* An empty `user` is the one who runs the program. */
static int join_to_home(char joined[PATH_MAX], const char *user, const char *name)
{
	const char *home = getenv("HOME");
	struct passwd entry, *found = NULL;
	char strings[4 * PATH_MAX];

	if (!*user && home && *home == '/')
		return path_join(joined, home, name);
	if (*user)
		getpwnam_r(user, &entry, strings, sizeof(strings), &found);
	else
		getpwuid_r(geteuid(), &entry, strings, sizeof(strings), &found);
	return found ? path_join(joined, found->pw_dir, name) : -ENOENT;
}

int path_expand_home(char expanded[PATH_MAX], const char *path)
{
	const char *rest = strchrnul(path, '/');
	char user[LOGIN_NAME_MAX];

	if (*path != '~')
		return path_join(expanded, "", path);
	snprintf(user, sizeof(user), "%.*s", (int)(rest - path - 1), path + 1);
	return join_to_home(expanded, user, rest + strspn(rest, "/"));
}

int path_user_directory(char directory[PATH_MAX], const char *variable, const char *fallback)
{
	const char *value = getenv(variable);

	return path_expand_home(directory, value && *value == '/' ? value : fallback);
}

void path_to_parent(char *path)
{
	char *slash = strrchr(path, '/');

	if (slash)
		slash[slash == path] = '\0';
}

bool path_is_within(const char *path, const char *directory)
{
	size_t length = strcmp(directory, "/") == 0 ? 0 : strlen(directory);

	return strncmp(path, directory, length) == 0 && (path[length] == '/' || !path[length]);
}
