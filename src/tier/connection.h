/*
 * One connection to one memcached server, for one thread at a time. Beside 0, a call returns:
 *
 *   -ENOENT      there is no such item
 *   -EEXIST      the item to be added exists already, or the one to be replaced does not
 *   -ENOSPC      the server has no room for the item
 *   -ETIMEDOUT   the server made no progress for `patience` nanoseconds
 *   -EIO         anything else
 *
 * After -ENOSPC, -ETIMEDOUT or -EIO, destroy the connection.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>

struct connection;

struct request {
	enum {
		REQUEST_GET,
		REQUEST_SET,
		REQUEST_ADD,
		REQUEST_REPLACE,
		REQUEST_DELETE
	} verb;
	const char *key;
	char *value; /* what a get finds is for the caller to free */
	size_t size;
	unsigned seconds; /* until the item expires; 0 for never */
};

/* The socket is opened by the first connection_call(). Returns NULL without memory. */
struct connection *connection_create(const char *numeric_host, uint16_t port);
/* Does not wait for the server. Accepts NULL. */
void connection_destroy(struct connection *connection);

int connection_call(struct connection *connection, struct request *request, int64_t patience);
