/*
 * One server's connections and health. Only the server's watcher thread tries a server that is
 * down, or looks up its name, so no reader waits for either.
 *
 * A timeout is short, so that a hang costs little, and a busy server can miss one. A timeout
 * therefore only makes the server suspect, and a probe with a longer timeout decides: either the
 * server is down, or it is slow and gets longer timeouts for a while.
 */
#include "private.h"

#include <sodium.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/log.h>
#include <larder/base/thread.h>

#define PROBE_INTERVAL (2 * SECOND)
/* A server is probed at once after one failure, and with exponential backoff after more. */
#define FIRST_PAUSE    (125 * MILLISECOND)
#define MAX_DOUBLINGS  5
#define FAILURE_MEMORY (10 * SECOND)
#define FULL_PAUSE     (2 * SECOND)
#define SLOW_MEMORY    (60 * SECOND)
/* Readers wait for the probe of a suspect server for 1/GRACE of their timeout. */
#define GRACE 8

static bool is_answer(int error)
{
	return error != -ETIMEDOUT && error != -EIO;
}

static int64_t longest_patience(const struct tier_server *server)
{
	return MAX(server->tier->timeout, SECOND);
}

/* Health; with the lock held */

static bool is_slow(const struct tier_server *server)
{
	return clock_monotonic() < server->slow_until;
}

static int64_t patience_of(const struct tier_server *server, enum urgency urgency)
{
	return urgency == AWAITED && !is_slow(server) ? server->tier->timeout
						      : longest_patience(server);
}

static int64_t end_of_grace(const struct tier_server *server)
{
	return server->suspect_since + patience_of(server, AWAITED) / GRACE;
}

static bool is_up(const struct tier_server *server)
{
	assert_locked(&server->lock);
	return server->up && (!server->suspect_since || clock_monotonic() < end_of_grace(server));
}

static void close_idle(struct tier_server *server, size_t keep)
{
	assert_locked(&server->lock);
	while (server->idle_count > keep)
		connection_destroy(server->idle[--server->idle_count]);
}

static void note_failure(struct tier_server *server)
{
	int64_t now = clock_monotonic();

	assert_locked(&server->lock);
	if (now - server->failed > FAILURE_MEMORY)
		server->failures = 0;
	server->probe_due = now;
	if (server->failures)
		server->probe_due += FIRST_PAUSE << MIN(server->failures - 1, MAX_DOUBLINGS);
	server->failures++;
	server->failed = now;
	server->up = false;
	close_idle(server, 0);
	pthread_cond_broadcast(&server->changed);
}

static void note_room(struct tier_server *server, bool has_room)
{
	assert_locked(&server->lock);
	if (!has_room && !server->full_until)
		log_warning("the tier's server %s refuses items; run memcached without -M, and "
			    "with an item limit of 1m or more",
			    server->address);
	server->full_until = has_room ? 0 : clock_monotonic() + FULL_PAUSE;
}

/* Calls */

static struct connection *borrow(struct tier_server *server)
{
	assert_locked(&server->lock);
	if (server->idle_count)
		return server->idle[--server->idle_count];
	return connection_create(server->numeric_host, server->endpoint.port);
}

static void note_outcome(struct tier_server *server, const struct request *request, int error,
			 int64_t patience)
{
	assert_locked(&server->lock);
	if (error == -ENOSPC || (!error && request->verb == REQUEST_SET))
		note_room(server, !error);
	if (error == -ETIMEDOUT && patience < longest_patience(server))
		server->slow_if_up = true;
	else if (!is_answer(error) && server->up)
		note_failure(server);
}

static int call(struct tier_server *server, struct request *request, enum urgency urgency)
{
	lock_acquire(&server->lock);
	struct connection *connection = borrow(server);
	int64_t patience = patience_of(server, urgency);
	lock_release(&server->lock);

	if (!connection)
		return -ENOMEM;

	int error = connection_call(connection, request, patience);
	bool failed = !is_answer(error) || error == -ENOSPC;

	lock_acquire(&server->lock);
	note_outcome(server, request, error, patience);
	if (!failed && server->idle_count < MAX_IDLE_CONNECTIONS) {
		server->idle[server->idle_count++] = connection;
		connection = NULL;
	}
	lock_release(&server->lock);
	server->errors += failed;
	connection_destroy(connection);
	return error;
}

/*
 * A timeout may be the network's fault, so all servers are probed before a reader waits for each.
 */
static void suspect_all(struct tier *tier)
{
	for (size_t i = 0; i < tier->server_count; i++) {
		struct tier_server *server = &tier->servers[i];

		lock_acquire(&server->lock);
		if (server->up && !server->suspect_since) {
			server->suspect_since = clock_monotonic();
			server->probe_due = 0;
			pthread_cond_broadcast(&server->changed);
		}
		lock_release(&server->lock);
	}
}

/* An add that timed out may have landed, and a second would take it for another machine's. */
int server_call(struct tier_server *server, struct request *request, enum urgency urgency)
{
	assert_may_block();
	assert_unlocked(LOCK_TIER);

	int error = call(server, request, urgency);

	if (error != -ETIMEDOUT)
		return error;
	suspect_all(server->tier);
	if (request->verb == REQUEST_ADD || server_state(server, urgency) == SERVER_DOWN)
		return error;
	return call(server, request, urgency);
}

enum server_state server_state(struct tier_server *server, enum urgency urgency)
{
	enum server_state state = SERVER_UP;

	assert_may_block();
	assert_unlocked(LOCK_TIER);
	lock_acquire(&server->lock);
	while (server->suspect_since &&
	       lock_wait_until(&server->changed, &server->lock,
			       urgency == AWAITED ? end_of_grace(server) : FOREVER) == 0)
		continue;
	if (!server->up || server->suspect_since)
		state = SERVER_DOWN;
	else if (clock_monotonic() < server->full_until)
		state = SERVER_FULL;
	lock_release(&server->lock);
	return state;
}

bool server_is_up(struct tier_server *server)
{
	lock_acquire(&server->lock);
	bool up = is_up(server);
	lock_release(&server->lock);

	return up;
}

/* The watcher */

static int ping(struct tier_server *server)
{
	struct request request = { REQUEST_GET, .key = "larder1:ping" };
	int error = call(server, &request, BACKGROUND);

	free(request.value);
	return error == -ENOENT ? 0 : error;
}

static int find_and_ping(struct tier_server *server)
{
	const struct addrinfo hints = { .ai_socktype = SOCK_STREAM };
	struct addrinfo *found;
	int error = -ENXIO;

	if (getaddrinfo(server->endpoint.host, NULL, &hints, &found) != 0)
		return error;
	for (const struct addrinfo *each = found; each && error; each = each->ai_next) {
		lock_acquire(&server->lock);
		int failed = getnameinfo(each->ai_addr, each->ai_addrlen, server->numeric_host,
					 sizeof(server->numeric_host), NULL, 0, NI_NUMERICHOST);
		lock_release(&server->lock);

		if (!failed)
			error = ping(server);
	}
	freeaddrinfo(found);
	return error;
}

static void report(struct tier_server *server, int error)
{
	const char *trouble = error == -ENXIO	    ? "its name is not known"
			      : error == -ETIMEDOUT ? "it does not answer"
						    : "no memcached answers there";

	if (error && !server->reported_down)
		log_warning("the tier's server %s is down: %s; going on without it",
			    server->address, trouble);
	else if (!error && server->reported_down)
		log_info("the tier's server %s is back", server->address);
	server->reported_down = error;
}

/* Releases the server's lock meanwhile. If a server that was up fails, call() records that. */
static void probe(struct tier_server *server)
{
	bool was_up = server->up;

	assert_locked(&server->lock);
	server->probe_due = clock_monotonic() + PROBE_INTERVAL;
	close_idle(server, (server->idle_count + 1) / 2);
	lock_release(&server->lock);
	int error = was_up ? ping(server) : find_and_ping(server);
	lock_acquire(&server->lock);

	if (!was_up) {
		server->up = !error;
		if (error)
			note_failure(server);
		report(server, error);
	}
	if (!error && (server->slow_if_up || (server->suspect_since && !is_up(server))))
		server->slow_until = clock_monotonic() + SLOW_MEMORY;
	server->slow_if_up = false;
	server->suspect_since = 0;
	server->probed = true;
	pthread_cond_broadcast(&server->changed);
}

static void *watch(void *argument)
{
	struct tier_server *server = argument;

	lock_acquire(&server->lock);
	while (!server->stopping) {
		if (clock_monotonic() >= server->probe_due)
			probe(server);
		else
			lock_wait_until(&server->changed, &server->lock, server->probe_due);
	}
	close_idle(server, 0);
	lock_release(&server->lock);
	return NULL;
}

int server_start(struct tier_server *server, struct tier *tier,
		 const struct config_server *endpoint)
{
	*server = (struct tier_server){ .tier = tier,
					.endpoint = *endpoint,
					.lock = LOCK_INITIALIZER(LOCK_TIER_SERVER),
					.changed = PTHREAD_COND_INITIALIZER };
	snprintf(server->address, sizeof(server->address),
		 strchr(endpoint->host, ':') ? "[%s]:%u" : "%s:%u", endpoint->host, endpoint->port);
	crypto_generichash(server->seed.bytes, sizeof(server->seed), (const void *)server->address,
			   strlen(server->address), NULL, 0);
	return thread_start(&server->watcher, "larder-watch", watch, server);
}

void server_await_first_probe(struct tier_server *server, int64_t deadline)
{
	lock_acquire(&server->lock);
	while (!server->probed && lock_wait_until(&server->changed, &server->lock, deadline) == 0)
		continue;
	lock_release(&server->lock);
}

void server_begin_stop(struct tier_server *server)
{
	lock_acquire(&server->lock);
	server->stopping = true;
	pthread_cond_broadcast(&server->changed);
	lock_release(&server->lock);
}

void server_finish(struct tier_server *server)
{
	pthread_join(server->watcher, NULL);
}

bool tier_server_stats(struct tier *tier, size_t index, struct tier_server_stats *stats)
{
	if (index >= tier->server_count)
		return false;

	struct tier_server *server = &tier->servers[index];

	lock_acquire(&server->lock);
	*stats = (struct tier_server_stats){
		.address = server->address,
		.state = server->full_until ? "full" : "up",
		.hits = server->hits,
		.misses = server->misses,
		.rejected = server->rejected,
		.errors = server->errors,
		.read_bytes = server->read_bytes,
		.written_bytes = server->written_bytes,
	};
	if (!is_up(server))
		stats->state = "down";
	lock_release(&server->lock);
	return true;
}
