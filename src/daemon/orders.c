#include "orders.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include <larder/base/escape.h>
#include <larder/base/units.h>
#include <larder/base/util.h>
#include <larder/control/control.h>
#include <larder/tree/orders.h>

/* An answer is one packet, so only the first failures are named. */
#define MAX_MESSAGES   16
#define MAX_PATH_SHOWN 1024

struct call {
	struct control_request *request;
	const char *mountpoint;
	json_t *messages;
};

static enum order_kind kind_of(const char *command)
{
	static const char *const names[] = {
		[ORDER_WARM] = "warm",	 [ORDER_PIN] = "pin",	      [ORDER_UNPIN] = "unpin",
		[ORDER_EVICT] = "evict", [ORDER_REFRESH] = "refresh",
	};

	for (size_t kind = 0; kind < ARRAY_SIZE(names); kind++)
		if (strcmp(command, names[kind]) == 0)
			return kind;
	return ORDER_STATUS;
}

/* Returns the size of `*paths`, which the caller frees, also on failure. */
static ssize_t read_paths(int file, char **paths)
{
	struct stat status;

	if (fstat(file, &status) < 0)
		return -errno;
	if ((uint64_t)status.st_size > CONTROL_FILE_MAX)
		return -E2BIG;
	*paths = calloc(1, status.st_size + 1);
	if (!*paths)
		return -ENOMEM;
	return pread(file, *paths, status.st_size, 0) == status.st_size ? status.st_size : -EIO;
}

static int report_progress(void *call, uint64_t done, uint64_t total)
{
	return control_report_progress(((struct call *)call)->request, done, total);
}

static void note_failure(void *context, const char *path, const char *reason)
{
	struct call *call = context;
	char whole[MAX_PATH_SHOWN], text[MAX_PATH_SHOWN];

	if (json_array_size(call->messages) == MAX_MESSAGES)
		return;
	path += strspn(path, "/");
	snprintf(whole, sizeof(whole), "%.400s%s%.600s", call->mountpoint, *path ? "/" : "", path);
	json_array_append_new(
		call->messages,
		json_sprintf("%s: %s", escape_text(text, sizeof(text), whole), reason));
}

static int explain(const struct order *order, int error, struct problem *problem)
{
	const struct pin_room *room = &order->room;

	if (error == -ENOSPC)
		return problem_set(
			problem, error,
			"cannot pin %s: the cache has room for %s of pins, and %s of that "
			"is taken; unpin other files, or raise cache.size",
			units_size(room->needed).text, units_size(room->limit).text,
			units_size(room->taken).text);
	if (error == -E2BIG)
		return problem_set(problem, error, "more than %zu files; take fewer at a time",
				   ORDER_MAX_FILES);
	if (error == -EHOSTDOWN)
		return problem_set(problem, error,
				   "the backing mount of %s is down; try again once it is back",
				   order->mountpoint);
	if (error == -ECANCELED)
		return problem_set(problem, error, "%s is being unmounted", order->mountpoint);
	return problem_set(problem, error, "the command did not finish: %s", strerror(-error));
}

static json_t *describe(const struct order *order, json_t *messages)
{
	const struct {
		const char *name;
		uint64_t value;
	} fields[] = {
		{ "files", order->found.files },	 { "bytes", order->found.bytes },
		{ "cached_files", order->cached.files }, { "cached_bytes", order->cached.bytes },
		{ "done_files", order->done.files },	 { "done_bytes", order->done.bytes },
		{ "pinned_files", order->pinned },	 { "left_out_files", order->left_out },
		{ "failures", order->failures },	 { "room_needed", order->room.needed },
		{ "room_taken", order->room.taken },	 { "room_limit", order->room.limit },
	};
	json_t *result = json_pack("{s:O}", "messages", messages);
	int failed = 0;

	for (size_t i = 0; i < ARRAY_SIZE(fields); i++)
		failed |= json_object_set_new(result, fields[i].name,
					      json_integer((json_int_t)fields[i].value));
	if (!failed)
		return result;
	json_decref(result);
	return NULL;
}

int orders_handle(struct daemon *daemon, struct control_request *request)
{
	struct call call = { request, daemon->places.mountpoint, json_array() };
	char *paths = NULL;
	int file = control_request_file(request);
	ssize_t size = file < 0 ? file : read_paths(file, &paths);
	struct order order = { .kind = kind_of(request->command),
			       .paths = paths,
			       .paths_size = size,
			       .mountpoint = call.mountpoint,
			       .context = &call,
			       .progress = report_progress,
			       .failed = note_failure };

	if (file >= 0)
		close(file);

	int error = size < 0 ? (int)size : order_run(daemon->tree, &order);

	if (order.kind == ORDER_REFRESH)
		session_await_notices(daemon->session);
	if (error)
		explain(&order, error, &request->problem);
	else
		request->result = describe(&order, call.messages);
	json_decref(call.messages);
	free(paths);
	return error;
}
