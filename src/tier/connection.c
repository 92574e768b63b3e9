/*
 * Each libmemcached handle has a single server: its own replication knows neither leases nor which
 * servers the other threads have found to hang.
 */
#include "connection.h"

#include <errno.h>
#include <libmemcached/memcached.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/clock.h>

struct connection {
	memcached_st handle;
};

struct connection *connection_create(const char *numeric_host, uint16_t port)
{
	struct connection *connection = malloc(sizeof(*connection));

	if (!connection || !memcached_create(&connection->handle)) {
		free(connection);
		return NULL;
	}
	memcached_behavior_set(&connection->handle, MEMCACHED_BEHAVIOR_TCP_NODELAY, 1);
	if (memcached_server_add(&connection->handle, numeric_host, port) == MEMCACHED_SUCCESS)
		return connection;
	connection_destroy(connection);
	return NULL;
}

static void set_patience(memcached_st *handle, int64_t patience)
{
	memcached_behavior_set(handle, MEMCACHED_BEHAVIOR_CONNECT_TIMEOUT, patience / MILLISECOND);
	memcached_behavior_set(handle, MEMCACHED_BEHAVIOR_POLL_TIMEOUT, patience / MILLISECOND);
}

void connection_destroy(struct connection *connection)
{
	if (!connection)
		return;
	set_patience(&connection->handle, 0); /* a clean close would wait for the server */
	memcached_free(&connection->handle);
	free(connection);
}

static memcached_return_t perform(memcached_st *handle, struct request *request)
{
	memcached_return_t result = MEMCACHED_FAILURE;
	const char *key = request->key;
	uint32_t flags;

	switch (request->verb) {
	case REQUEST_GET:
		request->value =
			memcached_get(handle, key, strlen(key), &request->size, &flags, &result);
		break;
	case REQUEST_SET:
		return memcached_set(handle, key, strlen(key), request->value, request->size,
				     request->seconds, 0);
	case REQUEST_ADD:
		return memcached_add(handle, key, strlen(key), request->value, request->size,
				     request->seconds, 0);
	case REQUEST_REPLACE:
		return memcached_replace(handle, key, strlen(key), request->value, request->size,
					 request->seconds, 0);
	case REQUEST_DELETE:
		return memcached_delete(handle, key, strlen(key), 0);
	}
	return result;
}

int connection_call(struct connection *connection, struct request *request, int64_t patience)
{
	set_patience(&connection->handle, patience);
	switch (perform(&connection->handle, request)) {
	case MEMCACHED_SUCCESS:
		return 0;
	case MEMCACHED_NOTFOUND:
		return -ENOENT;
	case MEMCACHED_NOTSTORED:
	case MEMCACHED_DATA_EXISTS:
		return -EEXIST;
	case MEMCACHED_SERVER_MEMORY_ALLOCATION_FAILURE:
	case MEMCACHED_E2BIG:
		return -ENOSPC;
	case MEMCACHED_TIMEOUT:
		return -ETIMEDOUT;
	default:
		return -EIO;
	}
}
