#include "http.h"

#include <microhttpd.h>
#include <stdlib.h>
#include <string.h>

#define MAX_CONNECTIONS 32U
#define IDLE_SECONDS	10U
#define CONTENT_TYPE	"text/plain; version=0.0.4; charset=utf-8"

struct http {
	struct MHD_Daemon *server;
	http_render *render;
	void *context;
};

const bool http_is_built = true;

static enum MHD_Result respond(struct MHD_Connection *connection, unsigned status, const char *text)
{
	struct MHD_Response *response =
		MHD_create_response_from_buffer(strlen(text), (void *)text, MHD_RESPMEM_MUST_COPY);
	enum MHD_Result result = MHD_NO;

	if (!response)
		return MHD_NO;
	if (MHD_add_response_header(response, MHD_HTTP_HEADER_CONTENT_TYPE, CONTENT_TYPE) &&
	    MHD_add_response_header(response, MHD_HTTP_HEADER_ALLOW, "GET, HEAD"))
		result = MHD_queue_response(connection, status, response);
	MHD_destroy_response(response);
	return result;
}

/* NOLINTBEGIN(readability-non-const-parameter): the library's signature */
static enum MHD_Result answer(void *context, struct MHD_Connection *connection, const char *url,
			      const char *method, const char *version, const char *upload,
			      size_t *upload_size, void **state)
/* NOLINTEND(readability-non-const-parameter) */
{
	if (strcmp(method, MHD_HTTP_METHOD_GET) != 0 && strcmp(method, MHD_HTTP_METHOD_HEAD) != 0)
		return respond(connection, MHD_HTTP_METHOD_NOT_ALLOWED, "Use GET.\n");
	if (strcmp(url, "/metrics") != 0)
		return respond(connection, MHD_HTTP_NOT_FOUND,
			       "larder's metrics are at /metrics.\n");

	const struct http *http = context;
	char *text = http->render(http->context);
	enum MHD_Result result = text ? respond(connection, MHD_HTTP_OK, text) : MHD_NO;

	free(text);
	return result;
}

struct http *http_start(int listener, http_render *render, void *context)
{
	struct http *http = malloc(sizeof(*http));

	if (!http)
		return NULL;
	*http = (struct http){ .render = render, .context = context };
	http->server = MHD_start_daemon(
		MHD_USE_POLL_INTERNAL_THREAD | MHD_USE_ITC, 0, NULL, NULL, answer, http,
		MHD_OPTION_LISTEN_SOCKET, listener, MHD_OPTION_CONNECTION_LIMIT, MAX_CONNECTIONS,
		MHD_OPTION_CONNECTION_TIMEOUT, IDLE_SECONDS, MHD_OPTION_END);
	if (http->server)
		return http;
	free(http);
	return NULL;
}

void http_stop(struct http *http)
{
	if (http)
		MHD_stop_daemon(http->server);
	free(http);
}
