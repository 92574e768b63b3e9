#include "job_requests.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/units.h>
#include <larder/base/util.h>
#include <larder/control/control.h>
#include <larder/jobs/jobs.h>
#include <larder/writeback/writeback.h>

#include "guests.h"
#include "request_paths.h"

struct call {
	struct control_request *request;
	const char *mountpoint;
	json_t *messages;
};

static enum job_kind kind_of(const char *command)
{
	static const char *const names[] = {
		[JOB_WARM] = "warm",   [JOB_PIN] = "pin",	  [JOB_UNPIN] = "unpin",
		[JOB_EVICT] = "evict", [JOB_REFRESH] = "refresh", [JOB_STATUS] = "status",
		[JOB_LIST] = "list",
	};

	for (size_t kind = 0; kind < ARRAY_SIZE(names); kind++)
		if (strcmp(command, names[kind]) == 0)
			return kind;
	return JOB_STATUS;
}

static int report_progress(void *call, uint64_t done, uint64_t total)
{
	return control_report_progress(((struct call *)call)->request, done, total);
}

static void note_failure(void *context, const char *path, const char *reason)
{
	struct call *call = context;

	request_paths_add_failure(call->messages, call->mountpoint, path, reason);
}

/* A packet has "SIZE CACHED_BYTES PINNED PATH". A path that is too long for one is cut. */
static int report_file(void *context, const struct job_file *file)
{
	const struct call *call = context;
	char row[CONTROL_DATA_MAX];

	(void)snprintf(row, sizeof(row), "%" PRIu64 " %" PRIu64 " %d %s", file->size,
		       file->cached_bytes, file->pinned, file->path);
	return control_report_data(call->request, row, strlen(row));
}

static int explain(const struct job_request *job, int error, struct problem *problem)
{
	const struct pin_room *room = &job->room;

	if (error == -ENOSPC)
		return problem_set(
			problem, error,
			"cannot pin %s: the cache has room for %s of pins, and %s of that "
			"is taken; unpin other files, or raise cache.size",
			units_size(room->needed).text, units_size(room->limit).text,
			units_size(room->taken).text);
	if (error == -E2BIG && !job->paths)
		return problem_set(problem, error, "too many paths; take fewer at a time");
	if (error == -E2BIG)
		return problem_set(problem, error, "more than %zu files; take fewer at a time",
				   JOB_MAX_FILES);
	if (error == -EHOSTDOWN)
		return problem_set(problem, error,
				   "the backing mount of %s is down; try again once it is back",
				   job->mountpoint);
	if (error == -ECANCELED)
		return problem_set(problem, error, "%s is being unmounted", job->mountpoint);
	return problem_set(problem, error, "the command did not finish: %s", strerror(-error));
}

static json_t *describe(struct daemon *daemon, const struct job_request *job, json_t *messages)
{
	struct writeback_stats pending = { 0 };

	if (!job->user)
		writeback_stats(daemon->writeback, &pending);

	const struct {
		const char *name;
		uint64_t value;
	} fields[] = {
		{ "files", job->found.files },
		{ "bytes", job->found.bytes },
		{ "cached_files", job->cached.files },
		{ "cached_bytes", job->cached.bytes },
		{ "done_files", job->done.files },
		{ "done_bytes", job->done.bytes },
		{ "pinned_files", job->pinned },
		{ "left_out_files", job->left_out },
		{ "unfit_files", job->unfit.files },
		{ "unfit_bytes", job->unfit.bytes },
		{ "backing_down", backing_is_down(daemon->backing) },
		{ "failures", job->failures },
		{ "room_needed", job->room.needed },
		{ "room_taken", job->room.taken },
		{ "room_limit", job->room.limit },
		{ "unsent_files", job->unsent },
		{ "conflicts", job->conflict_copies },
		{ "pending_files", pending.pending_files },
		{ "pending_bytes", pending.pending_bytes },
		{ "refused_files", pending.refused_files },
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

static int run(struct daemon *daemon, struct control_request *request)
{
	struct call call = { request, daemon->paths.mountpoint, json_array() };
	char *paths;
	ssize_t size = request_paths_read(request, &paths);
	struct job_request job = { .kind = kind_of(request->command),
				   .paths = paths,
				   .paths_size = size,
				   .mountpoint = call.mountpoint,
				   .user = request->guest,
				   .context = &call,
				   .progress = report_progress,
				   .failed = note_failure,
				   .listed = report_file };
	int error = size < 0 ? (int)size : jobs_run(daemon->jobs, &job);

	if (job.kind == JOB_REFRESH)
		session_await_notices(daemon->session);
	if (error)
		explain(&job, error, &request->problem);
	else
		request->result = describe(daemon, &job, call.messages);
	json_decref(call.messages);
	free(paths);
	return error;
}

int job_requests_handle(struct daemon *daemon, struct control_request *request)
{
	if (!request->guest)
		return run(daemon, request);

	int turn = guests_await_turn(request);

	if (turn < 0)
		return problem_set(&request->problem, turn, "%s is being unmounted",
				   daemon->paths.mountpoint);

	int error = run(daemon, request);

	guests_end_turn(turn);
	return error;
}
