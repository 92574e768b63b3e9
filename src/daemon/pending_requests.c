#include "pending_requests.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/escape.h>
#include <larder/base/util.h>
#include <larder/control/control.h>
#include <larder/daemon/pending.h>

#include "request_paths.h"

/* In a progress bar, a change to a name counts as much as this many bytes. */
#define STEP_BYTES (64 * KIB)

struct call {
	struct daemon *daemon;
	struct control_request *request;
	char *text;
	const char **paths; /* into `text`, as the writeback module takes them */
	size_t path_count;
	uint64_t files, bytes, refused; /* pending at the start */
	bool explained;			/* the request has its problem already */

	/* Of a sync. */
	struct writeback_stats before;
	int64_t deadline;
	json_t *messages;
	uint64_t failures;
};

/* Drops empty names and ".", in place. A path with ".." would match no change, and is refused. */
static int tidy_path(char *path)
{
	char *end = path, *rest = path;

	for (const char *name; (name = strsep(&rest, "/"));) {
		size_t length = strlen(name);

		if (strcmp(name, "..") == 0)
			return -EINVAL;
		if (!length || strcmp(name, ".") == 0)
			continue;
		if (end != path)
			*end++ = '/';
		memmove(end, name, length);
		end += length;
	}
	*end = '\0';
	return 0;
}

static int read_paths(struct call *call)
{
	ssize_t size = request_paths_read(call->request, &call->text);
	size_t count = 1;

	if (size < 0)
		return (int)size;
	for (ssize_t i = 0; i < size; i++)
		count += !call->text[i];
	call->paths = calloc(count, sizeof(*call->paths));
	if (!call->paths)
		return -ENOMEM;
	for (char *path = call->text, *next; path < call->text + size; path = next) {
		next = path + strlen(path) + 1;
		if (tidy_path(path) < 0)
			return -EINVAL;
		call->paths[call->path_count++] = path;
	}
	return 0;
}

static int handle(struct daemon *daemon, struct control_request *request,
		  int (*act)(struct call *call))
{
	struct call call = { .daemon = daemon, .request = request };
	int error = read_paths(&call) ?: act(&call);

	free(call.paths);
	free(call.text);
	if (call.explained)
		return error;
	if (error == -ECANCELED)
		return problem_set(&request->problem, error, "%s is being unmounted",
				   daemon->paths.mountpoint);
	if (error == -EROFS)
		return problem_set(&request->problem, error,
				   "%s is read-only, and keeps its pending changes as they are; "
				   "mount it writable first",
				   daemon->paths.mountpoint);
	return error ? problem_set(&request->problem, error, "the command did not finish: %s",
				   strerror(-error))
		     : 0;
}

static int count_item(void *context, const struct writeback_item *item)
{
	struct call *call = context;

	call->files++;
	call->bytes += item->bytes;
	call->refused += item->state == WRITEBACK_REFUSED;
	return 0;
}

static int count_items(struct call *call)
{
	int error = 0;

	for (size_t i = 0; i < call->path_count && !error; i++)
		error = writeback_list(call->daemon->writeback, call->paths[i], count_item, call);
	return error;
}

static int answer_count(struct call *call)
{
	char text[ESCAPED_SIZE(PATH_MAX)];
	int error = count_items(call);

	if (!error)
		call->request->result = json_pack(
			"{sI sI sI ss}", "pending_files", (json_int_t)call->files, "pending_bytes",
			(json_int_t)call->bytes, "refused_files", (json_int_t)call->refused,
			"cache_dir", escape_text(text, sizeof(text), call->daemon->paths.cache));
	return error;
}

int pending_requests_count(struct daemon *daemon, struct control_request *request)
{
	return handle(daemon, request, answer_count);
}

int pending_requests_list(struct daemon *daemon, struct control_request *request)
{
	int file = control_request_file(request);
	FILE *stream = file < 0 ? NULL : fdopen(file, "w");
	int error = stream ? pending_print(daemon->writeback, stream) : -EBADF;

	if (stream)
		fclose(stream);
	else if (file >= 0)
		close(file);
	if (error)
		return problem_set(&request->problem, error,
				   "the daemon cannot list the pending changes: %s",
				   strerror(-error));
	request->result = json_object();
	return 0;
}

static int report_progress(void *context)
{
	struct call *call = context;
	uint64_t total = MAX(call->bytes + call->files * STEP_BYTES, 1);
	struct writeback_stats now;

	writeback_stats(call->daemon->writeback, &now);

	uint64_t done = now.sent_bytes - call->before.sent_bytes +
			(now.sent_steps - call->before.sent_steps) * STEP_BYTES;

	return control_report_progress(call->request, MIN(done, total), total) ? -ECANCELED : 0;
}

static const char *why_unsent(const struct call *call, const struct writeback_item *item)
{
	if (call->daemon->options->read_only)
		return "the mount is read-only";
	if (item->state == WRITEBACK_REFUSED)
		return strerror(-item->error);
	if (backing_is_down(call->daemon->backing))
		return "the backing mount is down";
	if (clock_monotonic() >= call->deadline)
		return "not sent within --timeout";
	return item->error ? strerror(-item->error) : "it waits for a change that was not sent";
}

static int note_unsent(void *context, const struct writeback_item *item)
{
	struct call *call = context;

	bool refused = item->state == WRITEBACK_REFUSED && !call->daemon->options->read_only;
	char reason[256];

	snprintf(reason, sizeof(reason), "%s%s", refused ? "the backing mount refused it: " : "",
		 why_unsent(call, item));
	call->failures++;
	request_paths_add_failure(call->messages, call->daemon->paths.mountpoint, item->path,
				  reason);
	return 0;
}

static int send_and_answer(struct call *call)
{
	struct daemon *daemon = call->daemon;
	const struct writeback_sync sync = { .paths = call->paths,
					     .path_count = call->path_count,
					     .deadline = call->deadline,
					     .progress = report_progress,
					     .unsent = note_unsent,
					     .context = call };
	struct writeback_stats after;

	writeback_stats(daemon->writeback, &call->before);

	int error = writeback_sync(daemon->writeback, &sync);

	if (error == -ECANCELED || (error && !call->failures))
		return error;
	if (error && json_is_true(json_object_get(call->request->arguments, "unmounting")))
		daemon->unmount_gave_up = clock_monotonic();
	writeback_stats(daemon->writeback, &after);
	/* The kernel must have heard of a conflict copy before the command returns. */
	if (after.conflicts != call->before.conflicts)
		session_await_notices(daemon->session);
	call->request->result = json_pack("{sO sI sI}", "messages", call->messages, "failures",
					  (json_int_t)call->failures, "conflicts",
					  (json_int_t)(after.conflicts - call->before.conflicts));
	return 0;
}

static int answer_sync(struct call *call)
{
	const json_t *timeout = json_object_get(call->request->arguments, "timeout");

	if (!timeout ||
	    __builtin_add_overflow(clock_monotonic(), json_integer_value(timeout), &call->deadline))
		call->deadline = FOREVER;
	call->messages = json_array();

	int error = count_items(call) ?: send_and_answer(call);

	json_decref(call->messages);
	return error;
}

int pending_requests_sync(struct daemon *daemon, struct control_request *request)
{
	return handle(daemon, request, answer_sync);
}

/* The cache has the only whole version of such a file. */
static int refuse_if_partial(void *context, const struct writeback_item *item)
{
	struct call *call = context;

	if (!item->is_partial)
		return 0;
	call->explained = true;
	return problem_set(&call->request->problem, -EBUSY,
			   "%.400s/%.1000s is half written on the backing mount, so nothing was "
			   "discarded; save the file with --export, and then add --force",
			   call->daemon->paths.mountpoint, item->path);
}

static int answer_discard(struct call *call)
{
	bool forced = json_is_true(json_object_get(call->request->arguments, "force"));
	int64_t total = 0, count = 0;

	for (size_t i = 0; i < call->path_count && !forced && !count; i++)
		count = writeback_list(call->daemon->writeback, call->paths[i], refuse_if_partial,
				       call);
	for (size_t i = 0; i < call->path_count && count >= 0; i++) {
		count = writeback_discard(call->daemon->writeback, call->paths[i]);
		total += count;
	}
	session_await_notices(call->daemon->session);
	if (count == -EEXIST) {
		call->explained = true;
		return problem_set(&call->request->problem, -EEXIST,
				   "a directory stays renamed, because its old name is taken; "
				   "discard what has that name, and then try again");
	}
	if (count < 0)
		return (int)count;
	call->request->result = json_pack("{sI}", "files", (json_int_t)total);
	return 0;
}

int pending_requests_discard(struct daemon *daemon, struct control_request *request)
{
	return handle(daemon, request, answer_discard);
}
