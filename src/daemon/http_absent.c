/* Takes the place of http.c in a build without libmicrohttpd. */
#include "http.h"

#include <stddef.h>

const bool http_is_built = false;

struct http *http_start(int listener, http_render *render, void *context)
{
	return NULL;
}

void http_stop(struct http *http)
{
}
