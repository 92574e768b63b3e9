/* Mounting, agreeing with the kernel on what it does for us, and unmounting. */
#include "private.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/log.h>

/*
 * Linux 6.14. Earlier kernels cut a cached symlink's text to the size that they last saw, which may
 * be that of the link that it has replaced.
 */
#define WHOLE_SYMLINKS_MINOR 42
/* Linux 6.9 to 6.13, some of which keep a cached listing without FOPEN_KEEP_CACHE. */
#define KEEPS_LISTINGS(minor) ((minor) == 40 || (minor) == 41)

/* While mounting, what libfuse says is the reason for a failure. Later it goes to the log. */
static __thread struct problem *complaint;
/* libfuse gives some lines in pieces. */
static __thread char line[512];

__attribute__((format(printf, 2, 0))) static void take_message(enum fuse_log_level level,
							       const char *format, va_list values)
{
	size_t length = strlen(line);

	(void)vsnprintf(line + length, sizeof(line) - length, format, values);
	if (!strchr(format, '\n'))
		return;
	line[strcspn(line, "\n")] = '\0';
	if (complaint)
		problem_set(complaint, 0, "%s", line);
	else if (level <= FUSE_LOG_WARNING)
		log_warning("%s", line);
	else
		log_info("%s", line);
	*line = '\0';
}

static void negotiate(void *context, struct fuse_conn_info *connection)
{
	struct session *session = context;

	/*
	 * The kernel truncates by a separate request, and sends direct writes one at a time. It
	 * keeps its pages when an mtime moves, because our own writes move it too. It drops them
	 * when a size moves, or a file that grew would keep the zeros in its last page.
	 * directories.c, and not the kernel, decides which entries come with nodes.
	 */
	connection->want &=
		~(FUSE_CAP_ATOMIC_O_TRUNC | FUSE_CAP_HANDLE_KILLPRIV | FUSE_CAP_ASYNC_DIO |
		  FUSE_CAP_AUTO_INVAL_DATA | FUSE_CAP_IOCTL_DIR | FUSE_CAP_READDIRPLUS_AUTO);
	connection->want |= connection->capable & (FUSE_CAP_DONT_MASK | FUSE_CAP_EXPORT_SUPPORT);
	if (connection->proto_minor >= WHOLE_SYMLINKS_MINOR)
		connection->want |= connection->capable & FUSE_CAP_CACHE_SYMLINKS;
	session->keeps_listings = KEEPS_LISTINGS(connection->proto_minor);
	if (session->check_permissions)
		connection->want |= connection->capable & FUSE_CAP_POSIX_ACL;
	connection->max_write = MIN(connection->max_write, takeover_request_bytes());
	/* Read-ahead counts against this, so stuck misses could otherwise hold up a hit's. */
	connection->max_background = UINT16_MAX;
	connection->congestion_threshold = UINT16_MAX;
}

static int add_options(char **all, const struct session_options *options)
{
	char source[PATH_MAX + sizeof("fsname=")];

	(void)snprintf(source, sizeof(source), "fsname=%s", options->source);
	if (fuse_opt_add_opt(all, "subtype=larder,nosuid,nodev") < 0 ||
	    fuse_opt_add_opt_escaped(all, source) < 0 ||
	    (options->check_permissions && fuse_opt_add_opt(all, "default_permissions") < 0) ||
	    (*options->mount_options && fuse_opt_add_opt(all, options->mount_options) < 0))
		return -ENOMEM;
	return 0;
}

/* `session` may be NULL, if the result is not to serve. */
static int open_fuse(struct session *session, const struct session_options *options,
		     struct fuse_session **fuse, struct problem *problem)
{
	struct problem cause = { "libfuse refused" };
	struct fuse_lowlevel_ops operations = { .init = negotiate };
	char *words[] = { "larder", "-o", NULL };
	struct fuse_args arguments = FUSE_ARGS_INIT(ARRAY_SIZE(words), words);
	int error = add_options(&words[2], options);

	operations_add_names(&operations);
	operations_add_attributes(&operations);
	operations_add_files(&operations);
	operations_add_directories(&operations);
	operations_add_xattrs(&operations);
	fuse_set_log_func(take_message);
	complaint = &cause;
	*fuse = error ? NULL
		      : fuse_session_new(&arguments, &operations, sizeof(operations), session);
	complaint = NULL;
	fuse_opt_free_args(&arguments);
	free(words[2]);
	if (error)
		return problem_set(problem, error, "out of memory");
	if (!*fuse)
		return problem_set(problem, -EINVAL, "%s; see mount.fuse3(8) for the mount options",
				   cause.text);
	return 0;
}

int session_check_options(const char *mount_options, struct problem *problem)
{
	const struct session_options options = { .source = "/", .mount_options = mount_options };
	struct fuse_session *trial;
	int error = open_fuse(NULL, &options, &trial, problem);

	if (!error)
		fuse_session_destroy(trial);
	return error;
}

static int mount_fuse(struct fuse_session *fuse, const char *mountpoint, struct problem *problem)
{
	struct problem cause = { "fusermount3 refused" };

	complaint = &cause;
	int error = fuse_session_mount(fuse, mountpoint);
	complaint = NULL;

	if (error)
		return problem_set(problem, -EIO,
				   "cannot mount at %s: %s; check that you may write there, and "
				   "the mount options",
				   mountpoint, cause.text);

	int device = errno_result(fcntl(fuse_session_fd(fuse), F_DUPFD_CLOEXEC, 0));

	return device < 0 ? problem_set(problem, device, "cannot start: %s", strerror(-device))
			  : device;
}

int session_mount(const struct session_options *options, struct fuse_session **mount,
		  struct problem *problem)
{
	int device = open_fuse(NULL, options, mount, problem)
			     ?: mount_fuse(*mount, options->mountpoint, problem);

	if (device < 0 && *mount)
		session_unmount(*mount);
	return device;
}

void session_unmount(struct fuse_session *mount)
{
	fuse_session_unmount(mount);
	fuse_session_destroy(mount);
}

static int start(struct session *session, int device, struct problem *problem)
{
	int error = passthrough_init(session, device);

	if (!error && session->loop.initialized)
		error = passthrough_resume(session);
	if (!error)
		error = notifier_start(session);
	if (!error)
		error = hit_server_start(session->tree, &session->hit_server);
	if (!error)
		error = loop_start(session);
	if (!error)
		error = loop_await_init(session);
	if (!error && session->passthrough.enabled)
		error = poller_start(session->tree, &session->passthrough.poller);
	if (error)
		return problem_set(problem, -EIO, "cannot serve the mount: %s", strerror(-error));
	notifier_try_pruning(session);
	notifier_expire_by(&session->notifier, 0); /* for a predecessor's listings */
	return 0;
}

int session_create(struct tree *tree, struct takeover *takeover, int device,
		   const struct session_options *options, struct session **result,
		   struct problem *problem)
{
	struct saved_mount *mount = takeover_mount(takeover);
	struct session *session = malloc(sizeof(*session));

	if (!session) {
		close(device);
		return problem_set(problem, -ENOMEM, "out of memory");
	}
	if (!mount->init_length)
		mount->wanted_passthrough = options->passthrough;
	*session = (struct session){
		.tree = tree,
		.takeover = takeover,
		.host = options->host,
		.check_permissions = options->check_permissions,
		.follows_fault = options->follows_fault,
		.allows_only_root = strstr(options->mount_options, "allow_root"),
		.loop = { .lock = LOCK_INITIALIZER(LOCK_FUSE_WORKERS),
			  .changed = PTHREAD_COND_INITIALIZER,
			  .initialized = mount->init_length,
			  .pace = { .lock = LOCK_INITIALIZER(LOCK_FUSE_PACE),
				    .run_ended = PTHREAD_COND_INITIALIZER } },
		.gate = { .lock = LOCK_INITIALIZER(LOCK_FUSE_GATE),
			  .opened = PTHREAD_COND_INITIALIZER },
		.notifier = { .lock = LOCK_INITIALIZER(LOCK_NOTIFIER),
			      .due = FOREVER,
			      .wake = PTHREAD_COND_INITIALIZER,
			      .drained = PTHREAD_COND_INITIALIZER },
		.passthrough = { .wanted = mount->wanted_passthrough,
				 .refused = !options->passthrough,
				 .lock = LOCK_INITIALIZER(LOCK_PASSTHROUGH) },
	};
	list_init(&session->loop.workers);
	list_init(&session->loop.spares);
	list_init(&session->notifier.notices);

	int error = open_fuse(session, options, &session->fuse, problem);

	if (error)
		close(device);
	else
		error = start(session, device, problem);
	if (error) {
		session_destroy(session);
		return error;
	}
	read_ahead_start(&session->read_ahead, options->mountpoint);
	*result = session;
	return 0;
}

void session_destroy(struct session *session)
{
	if (!session)
		return;
	poller_stop(session->passthrough.poller);
	if (session->fuse) {
		notifier_stop(session);
		loop_stop(session);
		fuse_session_destroy(session->fuse);
	}
	passthrough_finish(session);
	hit_server_stop(session->hit_server);
	free(session);
}

uint64_t session_passthrough_opens(const struct session *session)
{
	return session->passthrough.opens;
}
