/* The HTTP server behind metrics.listen. It is the only user of libmicrohttpd. */
#pragma once

#include <stdbool.h>

struct http;

/* Returns the page /metrics for the server to free, or NULL. Called on the server's thread. */
typedef char *http_render(void *context);

/* False in a build without libmicrohttpd, where http_start() fails. */
extern const bool http_is_built;

/* Starts a thread that serves a listening socket, and takes the socket over. NULL on failure. */
struct http *http_start(int listener, http_render *render, void *context);
/* Waits for the server's thread. Accepts NULL. */
void http_stop(struct http *http);
