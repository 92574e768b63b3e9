#include "requests.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/base/escape.h>
#include <larder/base/log.h>
#include <larder/base/util.h>
#include <larder/evictor/history.h>

#include "exporter.h"
#include "guests.h"
#include "job_requests.h"
#include "log_requests.h"
#include "pending_requests.h"
#include "reload.h"
#include "stats.h"
#include "trace.h"

static int handle_stats(struct daemon *daemon, struct control_request *request)
{
	request->result = stats_collect(daemon);
	return 0;
}

/* What it takes to simulate this mount. */
static int handle_settings(struct daemon *daemon, struct control_request *request)
{
	struct history_link link = history_link(daemon->evictor);
	struct store_room room = store_room(daemon->store);
	struct config config;
	char *text = NULL;
	size_t size = 0;
	FILE *stream = open_memstream(&text, &size);

	store_config(daemon->store, &config);

	bool scripted = *config.policy.script;

	*config.policy.script = '\0'; /* the file may have changed, or be gone */
	if (stream)
		config_print(&config, stream);
	if (stream && fclose(stream) == 0)
		request->result = json_pack("{s:s, s:I, s:I, s:I, s:I, s:f, s:b, s:f, s:b, s:s}",
					    "config", text, "capacity", (json_int_t)room.capacity,
					    "block_size", (json_int_t)room.block_size, "latency",
					    (json_int_t)link.latency, "bytes_per_second",
					    (json_int_t)link.bytes_per_second, "prefetched",
					    history_prefetched_share(daemon->evictor), "scripted",
					    scripted, "overhead", history_overhead(daemon->evictor),
					    "prefetching", history_may_prefetch(daemon->evictor),
					    "leader", history_active_policy(daemon->evictor));
	free(text);
	return 0;
}

static int handle_reload(struct daemon *daemon, struct control_request *request)
{
	struct reload_result result;
	int error = reload_run(daemon, &result, &request->problem);

	if (error)
		return error;
	request->result = json_pack("{s:s, s:[]}", "need_remount", result.need_remount, "warnings");
	for (size_t i = 0; i < result.warning_count; i++) {
		char text[ESCAPED_SIZE(sizeof(struct problem))];

		escape_text(text, sizeof(text), result.warnings[i].text);
		json_array_append_new(json_object_get(request->result, "warnings"),
				      json_string(text));
	}
	return 0;
}

static int handle_restart(struct daemon *daemon, struct control_request *request)
{
	int file = control_request_file(request);
	int error = file < 0 ? file : supervision_ask_restart(daemon->supervision, file);

	if (file >= 0)
		close(file);
	if (error)
		return problem_set(&request->problem, error, "cannot reach the supervisor: %s",
				   strerror(-error));
	request->result = json_object();
	return 0;
}

static int report_progress(void *request, uint64_t done, uint64_t total)
{
	return control_report_progress(request, done, total);
}

static int handle_check(struct daemon *daemon, struct control_request *request)
{
	struct store_check check = {
		.repair = json_is_true(json_object_get(request->arguments, "repair")),
		.progress = report_progress,
		.context = request,
	};
	int error = store_check(daemon->store, &check);

	if (error)
		return problem_set(&request->problem, error, "the check did not finish: %s",
				   strerror(-error));
	request->result =
		json_pack("{s:I, s:I, s:I, s:I, s:b}", "files", (json_int_t)check.files, "bytes",
			  (json_int_t)check.bytes, "damaged", (json_int_t)check.damaged, "orphans",
			  (json_int_t)check.orphans, "database_damaged", check.database_damaged);
	return 0;
}

static const struct {
	const char *command;
	int (*handle)(struct daemon *daemon, struct control_request *request);
} handlers[] = {
	/* clang-format off */
	{ "check", handle_check },
	{ "count-pending", pending_requests_count },
	{ "discard", pending_requests_discard },
	{ "evict", job_requests_handle },
	{ "list", job_requests_handle },
	{ "log", log_requests_handle },
	{ "metrics", exporter_handle },
	{ "path", trace_handle_path },
	{ "pending", pending_requests_list },
	{ "pin", job_requests_handle },
	{ "refresh", job_requests_handle },
	{ "reload", handle_reload },
	{ "restart", handle_restart },
	{ "settings", handle_settings },
	{ "stats", handle_stats },
	{ "status", job_requests_handle },
	{ "sync", pending_requests_sync },
	{ "trace", trace_handle },
	{ "unpin", job_requests_handle },
	{ "warm", job_requests_handle },
	/* clang-format on */
};

int requests_handle(void *context, struct control_request *request)
{
	bool wants_stats = strcmp(request->command, "stats") == 0;

	/* A guest's right to the stats is the right to read the root's xattrs. */
	if (request->guest && guests_admit(context, request, wants_stats ? R_OK : 0) < 0)
		return -EACCES;
	if (!wants_stats)
		log_debug("serving the request '%.100s'", request->command);
	for (size_t i = 0; i < ARRAY_SIZE(handlers); i++)
		if (strcmp(request->command, handlers[i].command) == 0)
			return handlers[i].handle(context, request);
	return problem_set(&request->problem, -EOPNOTSUPP,
			   "this mount runs larder " LARDER_VERSION
			   ", which has no '%.100s'; see 'larder restart'",
			   request->command);
}
