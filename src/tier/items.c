/*
 * Which servers have an item. Each item ranks all servers by a hash of the two (rendezvous
 * hashing), and lives on the first that are up. So a server that comes or goes moves only its own
 * share, and that is spread over all the others.
 */
#include "private.h"

#include <endian.h>
#include <sodium.h>
#include <stdlib.h>
#include <string.h>

#define KEY_PREFIX "larder1:"

struct key {
	char text[sizeof(KEY_PREFIX) + 2 * sizeof(struct tier_name)];
};

struct ranked {
	uint64_t score;
	struct tier_server *server;
};

static struct key key_of(const struct tier_name *name)
{
	struct key key = { KEY_PREFIX };

	sodium_bin2hex(key.text + strlen(KEY_PREFIX), sizeof(key.text) - strlen(KEY_PREFIX),
		       name->bytes, sizeof(*name));
	return key;
}

static int compare_scores(const void *left, const void *right)
{
	const struct ranked *a = left, *b = right;

	return (a->score < b->score) - (a->score > b->score);
}

static void rank(struct tier *tier, const struct tier_name *name, struct ranked *ranking)
{
	for (size_t i = 0; i < tier->server_count; i++) {
		uint64_t score;

		crypto_shorthash((void *)&score, name->bytes, sizeof(*name),
				 tier->servers[i].seed.bytes);
		ranking[i] = (struct ranked){ le64toh(score), &tier->servers[i] };
	}
	qsort(ranking, tier->server_count, sizeof(*ranking), compare_scores);
}

/* Moves the servers that may have the item to the front, and returns their number. */
static size_t select_holders(const struct tier *tier, struct ranked *ranking)
{
	size_t count = 0, writable = 0;

	for (size_t i = 0; i < tier->server_count && writable < tier->replicas; i++) {
		enum server_state state = server_state(ranking[i].server, AWAITED);

		if (state != SERVER_DOWN)
			ranking[count++] = ranking[i];
		writable += state == SERVER_UP;
	}
	return count;
}

int item_get_from(struct tier_server *server, struct item *item)
{
	const struct tier *tier = server->tier;
	struct key key = key_of(&item->name);
	struct request request = { REQUEST_GET, .key = key.text };
	ssize_t result = server_call(server, &request, AWAITED);

	if (!result) {
		server->read_bytes += request.size;
		result = secrets_unseal(&tier->secrets, &item->name, request.value, request.size,
					item->bytes, item->count);
	}
	if (result >= 0) {
		item->count = result;
		item->same_reader =
			secrets_match_reader(&tier->secrets, &item->name, request.value);
	}
	server->hits += result >= 0;
	server->misses += result == -ENOENT;
	server->rejected += result == -EBADMSG;
	free(request.value);
	return (int)MIN(result, 0);
}

int item_get(struct tier *tier, struct item *item)
{
	struct ranked ranking[CONFIG_SERVERS_MAX];

	rank(tier, &item->name, ranking);

	size_t count = select_holders(tier, ranking);
	size_t first = randombytes_uniform(count);

	for (size_t i = 0; i < count; i++) {
		int error = item_get_from(ranking[(first + i) % count].server, item);

		if (!error || error == -ETIMEDOUT)
			return error;
	}
	return -ENOENT;
}

void item_put(struct tier *tier, const struct tier_name *name, const char *bytes, size_t count)
{
	struct ranked ranking[CONFIG_SERVERS_MAX];
	struct key key = key_of(name);
	struct request request = { REQUEST_SET, .key = key.text };
	ssize_t size = secrets_seal(&tier->secrets, name, bytes, count, &request.value);
	unsigned copies = 0;

	if (size < 0)
		return;
	request.size = size;
	rank(tier, name, ranking);
	for (size_t i = 0; i < tier->server_count && copies < tier->replicas; i++) {
		struct tier_server *server = ranking[i].server;

		if (server_state(server, BACKGROUND) != SERVER_UP ||
		    server_call(server, &request, BACKGROUND) < 0)
			continue;
		server->written_bytes += size;
		copies++;
	}
	free(request.value);
}

int item_add(struct tier *tier, const struct tier_name *name, unsigned seconds,
	     struct tier_server **server)
{
	struct ranked ranking[CONFIG_SERVERS_MAX];
	struct key key = key_of(name);
	struct request request = { REQUEST_ADD, key.text, "", 0, seconds };

	rank(tier, name, ranking);
	for (size_t i = 0; i < tier->server_count; i++) {
		if (server_state(ranking[i].server, AWAITED) != SERVER_UP)
			continue;

		int error = server_call(ranking[i].server, &request, AWAITED);

		*server = ranking[i].server;
		if (!error || error == -EEXIST || error == -ETIMEDOUT)
			return error;
	}
	return -EHOSTDOWN;
}

void item_replace(struct tier_server *server, const struct tier_name *name, const char *bytes,
		  size_t count, unsigned seconds)
{
	struct key key = key_of(name);
	struct request request = { REQUEST_REPLACE, .key = key.text, .seconds = seconds };
	ssize_t size = secrets_seal(&server->tier->secrets, name, bytes, count, &request.value);

	if (size < 0)
		return;
	request.size = size;
	server_call(server, &request, BACKGROUND);
	free(request.value);
}

void item_delete(struct tier_server *server, const struct tier_name *name)
{
	struct key key = key_of(name);
	struct request request = { REQUEST_DELETE, .key = key.text };

	if (server_state(server, AWAITED) != SERVER_DOWN)
		server_call(server, &request, AWAITED);
}
