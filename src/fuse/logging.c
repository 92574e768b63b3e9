/* Turns the kernel's requests and our replies into lines of the request log. */
#include "logging.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/clock.h>
#include <larder/base/wait.h>
#include <larder/ops/inspect.h>
#include <larder/requestlog/requestlog.h>

struct operation {
	const char *name;
	bool has_name;	    /* the request is about a name in the directory of its nodeid */
	size_t name_offset; /* within the request's arguments */
};

/* No process waits for the requests that are left out, such as releases and forgets. */
static const struct operation operations[] = {
	[FUSE_LOOKUP] = { .name = "lookup", .has_name = true },
	[FUSE_GETATTR] = { .name = "getattr" },
	[FUSE_SETATTR] = { .name = "setattr" },
	[FUSE_READLINK] = { .name = "readlink" },
	[FUSE_SYMLINK] = { .name = "symlink", .has_name = true },
	[FUSE_MKNOD] = { .name = "mknod",
			 .has_name = true,
			 .name_offset = sizeof(struct fuse_mknod_in) },
	[FUSE_MKDIR] = { .name = "mkdir",
			 .has_name = true,
			 .name_offset = sizeof(struct fuse_mkdir_in) },
	[FUSE_UNLINK] = { .name = "unlink", .has_name = true },
	[FUSE_RMDIR] = { .name = "rmdir", .has_name = true },
	[FUSE_RENAME] = { .name = "rename",
			  .has_name = true,
			  .name_offset = sizeof(struct fuse_rename_in) },
	[FUSE_RENAME2] = { .name = "rename",
			   .has_name = true,
			   .name_offset = sizeof(struct fuse_rename2_in) },
	[FUSE_LINK] = { .name = "link",
			.has_name = true,
			.name_offset = sizeof(struct fuse_link_in) },
	[FUSE_OPEN] = { .name = "open" },
	[FUSE_CREATE] = { .name = "create",
			  .has_name = true,
			  .name_offset = sizeof(struct fuse_create_in) },
	[FUSE_READ] = { .name = "read" },
	[FUSE_WRITE] = { .name = "write" },
	[FUSE_FLUSH] = { .name = "flush" },
	[FUSE_FSYNC] = { .name = "fsync" },
	[FUSE_FALLOCATE] = { .name = "fallocate" },
	[FUSE_LSEEK] = { .name = "lseek" },
	[FUSE_STATFS] = { .name = "statfs" },
	[FUSE_ACCESS] = { .name = "access" },
	[FUSE_SETXATTR] = { .name = "setxattr" },
	[FUSE_GETXATTR] = { .name = "getxattr" },
	[FUSE_LISTXATTR] = { .name = "listxattr" },
	[FUSE_REMOVEXATTR] = { .name = "removexattr" },
	[FUSE_OPENDIR] = { .name = "opendir" },
	[FUSE_READDIR] = { .name = "readdir" },
	[FUSE_READDIRPLUS] = { .name = "readdir" },
	[FUSE_FSYNCDIR] = { .name = "fsync" },
};

static __thread struct {
	const struct fuse_in_header *request; /* NULL between requests */
	struct tree *tree;
	int64_t waits_since; /* by clock_monotonic(); 0 before the first long wait */
	const char *reason;
	bool entered; /* the fields below are in use */

	struct request_entry entry;
	struct request_process process;
	char *path, *new_path;
	struct request_facts outcome;
} current;

static const struct operation *operation_of(const struct fuse_in_header *request)
{
	bool known = request->opcode < ARRAY_SIZE(operations) && operations[request->opcode].name;

	return known ? &operations[request->opcode] : NULL;
}

static const void *arguments_of(const struct fuse_in_header *request)
{
	return request + 1;
}

/* Empty if the request is about its node alone. */
static const char *name_in(const struct fuse_in_header *request)
{
	const struct operation *operation = operation_of(request);

	return operation->has_name ? (const char *)arguments_of(request) + operation->name_offset
				   : "";
}

static void find_paths(const struct fuse_in_header *request)
{
	const struct fuse_rename_in *rename = arguments_of(request);
	const struct fuse_link_in *link = arguments_of(request);
	const char *name = name_in(request);

	current.path = inspect_path(current.tree, request->nodeid, name);
	if (request->opcode == FUSE_RENAME || request->opcode == FUSE_RENAME2) {
		current.new_path =
			inspect_path(current.tree, rename->newdir, name + strlen(name) + 1);
	} else if (request->opcode == FUSE_LINK) {
		current.new_path = current.path;
		current.path = inspect_path(current.tree, link->oldnodeid, "");
	}
}

static uint64_t offset_in(const struct fuse_in_header *request)
{
	if (request->opcode == FUSE_READ)
		return ((const struct fuse_read_in *)arguments_of(request))->offset;
	if (request->opcode == FUSE_WRITE)
		return ((const struct fuse_write_in *)arguments_of(request))->offset;
	return 0;
}

/* Fills in all of the entry but its paths. */
static void describe(const struct fuse_in_header *request, int64_t began)
{
	struct request_line *line = &current.entry.line;

	current.process = request_process_of((pid_t)request->pid);
	current.entry.began = began;
	current.outcome = (struct request_facts){ 0 };
	current.entered = true;
	*line = request_line_make(REQUEST_ENDED);
	line->op = operation_of(request)->name;
	line->process = current.process.name;
	line->facts.time = clock_wall() - (clock_monotonic() - began);
	line->facts.pid = current.process.pid;
	line->facts.uid = request->uid;
	line->facts.offset = offset_in(request);
}

static void set_paths(struct request_line *line)
{
	line->facts.nodeid = 0;
	line->path = current.path ?: "";
	line->new_path = current.new_path ?: "";
}

void logging_begin(struct tree *tree, const struct fuse_in_header *request)
{
	current.request = request;
	current.tree = tree;
	current.waits_since = 0;
	current.reason = NULL;
	if (!request_log_is_heard() || !operation_of(request) || !request_log_wants(request->uid))
		return;
	describe(request, clock_monotonic());
	find_paths(request);
	set_paths(&current.entry.line);
	request_log_enter(&current.entry);
}

/* The tree lock cannot be taken here, so the listener has to find the path. */
void logging_note_wait(void)
{
	const struct fuse_in_header *request = current.request;

	if (!current.waits_since)
		current.waits_since = clock_monotonic() - WAIT_UNINTERRUPTED;
	if (!request || current.entered || !request_log_is_heard() || !operation_of(request))
		return;
	describe(request, current.waits_since);
	current.entry.line.facts.nodeid = request->nodeid;
	current.entry.line.path = name_in(request);
	request_log_enter(&current.entry);
}

void logging_note_miss(const char *reason)
{
	current.reason = reason;
}

void logging_note_reply(const struct iovec *parts, int count)
{
	const struct fuse_out_header *header = parts[0].iov_base;

	if (!current.entered || !header->unique)
		return;

	const void *results = count > 1 ? parts[1].iov_base : NULL;
	uint32_t opcode = current.request->opcode;

	current.outcome.error = -header->error;
	current.outcome.waited = current.waits_since || wait_has_waited();
	if (!results)
		return;
	if (opcode == FUSE_READ)
		current.outcome.bytes = header->len - sizeof(*header);
	else if (opcode == FUSE_WRITE)
		current.outcome.bytes = ((const struct fuse_write_out *)results)->size;
	else if (opcode == FUSE_LOOKUP && !((const struct fuse_entry_out *)results)->nodeid)
		current.outcome.error = ENOENT;
}

/* An open that gets ESTALE has found its file changed, and the kernel tries it again. */
static const char *reason_of_open(const struct fuse_open_in *open)
{
	if (current.outcome.error)
		return current.outcome.error == ESTALE ? "changed" : "failed";
	if ((open->flags & O_ACCMODE) == O_WRONLY)
		return "write";
	return current.reason ?: "";
}

static void end_entry(const struct fuse_in_header *request)
{
	struct request_line line = current.entry.line;

	line.facts.duration = clock_monotonic() - current.entry.began;
	line.facts.error = current.outcome.error;
	line.facts.bytes = current.outcome.bytes;
	line.facts.waited = current.outcome.waited;
	if (request->opcode == FUSE_OPEN)
		line.reason = reason_of_open(arguments_of(request));
	if (line.facts.nodeid) {
		find_paths(request);
		set_paths(&line);
	}
	request_log_end(&current.entry, &line);
	free(current.path);
	free(current.new_path);
	current.path = current.new_path = NULL;
	current.entered = false;
}

void logging_end(void)
{
	if (current.entered)
		end_entry(current.request);
	current.request = NULL;
}
