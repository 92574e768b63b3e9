/* Creating and destroying a tier, and the names of files and of successor lists. */
#include "private.h"

#include <stdlib.h>
#include <string.h>

/* Long enough that the first reads find the servers up, yet a dead server delays a mount little. */
#define FIRST_PROBE_PATIENCE (300 * MILLISECOND)

const bool tier_is_built = true;

static int start_servers(struct tier *tier, const char *list)
{
	int64_t deadline = clock_monotonic() + FIRST_PROBE_PATIENCE;
	struct config_server endpoints[CONFIG_SERVERS_MAX];
	int count = config_parse_servers(list, endpoints);

	for (int i = 0; i < count; i++) {
		int error = server_start(&tier->servers[i], tier, &endpoints[i]);

		if (error)
			return error;
		tier->server_count++;
	}
	for (int i = 0; i < count; i++)
		server_await_first_probe(&tier->servers[i], deadline);
	return MIN(count, 0);
}

int tier_create(const struct tier_options *options, struct tier **result, struct problem *problem)
{
	struct tier *tier = calloc(1, sizeof(*tier));

	assert_may_block();
	if (!tier)
		return problem_set(problem, -ENOMEM, "out of memory");
	tier->replicas = options->config->replicas;
	tier->timeout = options->config->timeout;
	tier->lock = (struct lock)LOCK_INITIALIZER(LOCK_TIER);
	pthread_cond_init(&tier->changed, NULL);
	outbox_init(tier);

	int error = secrets_init(&tier->secrets, options, problem);

	if (!error &&
	    (error = start_servers(tier, options->config->servers) ?: renewer_start(tier)))
		problem_set(problem, error, "cannot start the tier: %s", strerror(-error));
	if (error)
		tier_destroy(tier);
	else
		*result = tier;
	return error;
}

void tier_destroy(struct tier *tier)
{
	assert_may_block();
	if (!tier)
		return;
	renewer_stop(tier);
	for (size_t i = 0; i < tier->server_count; i++)
		server_begin_stop(&tier->servers[i]);
	for (size_t i = 0; i < tier->server_count; i++)
		server_finish(&tier->servers[i]);
	assert(!tier->outbox.open);
	secrets_finish(&tier->secrets);
	free(tier);
}

bool tier_is_up(struct tier *tier)
{
	for (size_t i = 0; i < tier->server_count; i++)
		if (server_is_up(&tier->servers[i]))
			return true;
	return false;
}

bool tier_takes_items(struct tier *tier)
{
	for (size_t i = 0; i < tier->server_count; i++)
		if (server_state(&tier->servers[i], BACKGROUND) == SERVER_UP)
			return true;
	return false;
}

uint64_t tier_bytes(const struct tier *tier)
{
	return tier ? tier->bytes : 0;
}

struct tier_file tier_file_of(const struct tier *tier, const char *path,
			      const struct version *version)
{
	const uint64_t numbers[] = {
		version->size,	       version->mtime.tv_sec,  version->mtime.tv_nsec,
		version->ctime.tv_sec, version->ctime.tv_nsec, version->inode,
	};

	return (struct tier_file){
		.name = secrets_name(&tier->secrets, ITEM_FILE, numbers, ARRAY_SIZE(numbers), path,
				     strlen(path)),
		.size = version->size,
	};
}

bool tier_file_equal(const struct tier_file *a, const struct tier_file *b)
{
	return memcmp(&a->name, &b->name, sizeof(a->name)) == 0;
}

static struct tier_name successors_name(const struct tier *tier, const char *path)
{
	return secrets_name(&tier->secrets, ITEM_SUCCESSORS, NULL, 0, path, strlen(path));
}

ssize_t tier_get_successors(struct tier *tier, const char *path, char paths[TIER_SUCCESSORS_MAX])
{
	struct item item = { successors_name(tier, path), paths, .count = TIER_SUCCESSORS_MAX };

	assert_may_block();
	if (item_get(tier, &item) < 0 || !item.count || paths[item.count - 1])
		return -ENOENT;
	return (ssize_t)item.count;
}

void tier_put_successors(struct tier *tier, const char *path, const char *paths, size_t size)
{
	struct tier_name name = successors_name(tier, path);

	assert_may_block();
	item_put(tier, &name, paths, size);
}
