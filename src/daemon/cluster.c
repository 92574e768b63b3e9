#include "cluster.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/base/mounts.h>

/* "host:/path" and "//host/share" mean the same everywhere; "s3fs" and "/dev/sda1" do not. */
static bool names_a_server(const struct backing *backing)
{
	const char *source = backing_identity(backing)->source;

	if (!backing_is_remote(backing))
		return false;
	return *source == '/' ? source[1] == '/' : strchr(source, ':') != NULL;
}

static const char *without_root(const char *directory)
{
	return strcmp(directory, "/") == 0 ? "" : directory;
}

/* A bind mount shows only a part of its source. NULL without memory. */
static char *default_namespace(const struct backing_identity *identity, const char *path)
{
	struct mount_info mount;
	bool found = mounts_find(path, &mount) == 0 && strcmp(mount.point, identity->point) == 0;
	size_t above = strnlen(path, strlen(without_root(identity->point)));
	char *text;

	if (asprintf(&text, "%s %s %s%s", identity->type, identity->source,
		     found ? without_root(mount.root) : "", without_root(path + above)) < 0)
		return NULL;
	return text;
}

/* As far as can be told here: our uid, and the login of a source such as "user@host:/path". */
static char *describe_reader(const char *source)
{
	size_t login = strcspn(source, "@:/");
	char *text;

	if (asprintf(&text, "%u %.*s", geteuid(), source[login] == '@' ? (int)login : 0, source) <
	    0)
		return NULL;
	return text;
}

int cluster_join(struct daemon *daemon, struct problem *problem)
{
	const struct backing_identity *identity = backing_identity(daemon->backing);
	const struct config_tier *config = &daemon->config.tier;

	if (!*config->servers)
		return 0;
	if (!*config->namespace && !names_a_server(daemon->backing))
		return problem_set(problem, -EINVAL,
				   "%s is on '%s' (%s), which may be other data on another "
				   "machine; name the data set in tier.namespace",
				   daemon->paths.backing, identity->source, identity->type);

	char *namespace = *config->namespace ? strdup(config->namespace)
					     : default_namespace(identity, daemon->paths.backing);
	char *reader = describe_reader(identity->source);
	int error = namespace && reader
			    ? tier_create(&(struct tier_options){ config, namespace, reader },
					  &daemon->tier, problem)
			    : problem_set(problem, -ENOMEM, "out of memory");

	free(namespace);
	free(reader);
	return error;
}

static json_t *describe_server(const struct tier_server_stats *server)
{
	return json_pack("{s:s, s:s, s:I, s:I, s:I, s:I, s:I, s:I}", "address", server->address,
			 "state", server->state, "hits", (json_int_t)server->hits, "misses",
			 (json_int_t)server->misses, "rejected", (json_int_t)server->rejected,
			 "errors", (json_int_t)server->errors, "read_bytes",
			 (json_int_t)server->read_bytes, "written_bytes",
			 (json_int_t)server->written_bytes);
}

int cluster_add_stats(struct daemon *daemon, json_t *stats)
{
	json_t *bytes = json_integer((json_int_t)tier_bytes(daemon->tier));
	int failed = json_object_set_new(stats, "tier_bytes", bytes);
	struct tier_server_stats server;

	if (!daemon->tier)
		return failed;

	json_t *servers = json_array();

	for (size_t i = 0; tier_server_stats(daemon->tier, i, &server); i++)
		failed |= json_array_append_new(servers, describe_server(&server));
	return failed | json_object_set_new(stats, "tier_servers", servers);
}
