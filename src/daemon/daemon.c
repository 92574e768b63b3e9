/* Wires a mount together, waits for its end, and takes it apart. */
#include <larder/daemon/daemon.h>

#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/log.h>
#include <larder/base/mounts.h>
#include <larder/base/path.h>
#include <larder/base/units.h>
#include <larder/base/util.h>
#include <larder/control/server.h>
#include <larder/evictor/demotion.h>
#include <larder/ops/ops.h>
#include <larder/sender/sender.h>

#include "cluster.h"
#include "drain.h"
#include "exporter.h"
#include "fit.h"
#include "log_settings.h"
#include "process.h"
#include "reload.h"
#include "requests.h"
#include "xattrs.h"

static bool is_disk_trouble(int error)
{
	return error == -ENOSPC || error == -EDQUOT || error == -EIO;
}

/* A mount without its cache would hide the unsent changes, and might overwrite them later. */
static bool may_have_unsent_changes(const struct daemon *daemon)
{
	char path[PATH_MAX];

	return path_join(path, daemon->paths.cache, CACHEDIR_PENDING) == 0 &&
	       access(path, F_OK) == 0;
}

static int open_cache_directory(struct daemon *daemon, struct problem *problem)
{
	struct problem cause;
	int error = cachedir_open(daemon->paths.cache, daemon->paths.backing, &daemon->dir, &cause);

	if (error == -EBUSY)
		return problem_set(problem, error,
				   "%s; unmount that one, or use another --cache-dir", cause.text);
	if (error && (!is_disk_trouble(error) || may_have_unsent_changes(daemon)))
		return problem_set(problem, error, "%s", cause.text);
	if (error)
		log_warning("%s; nothing will be cached until the next mount", cause.text);
	return 0;
}

static int open_backing(struct daemon *daemon, struct problem *problem)
{
	struct cachedir *dir = daemon->dir;
	struct backing_options options = {
		.path = daemon->paths.backing,
		.known = dir && dir->recorded ? &dir->identity : NULL,
		.covered = strcmp(daemon->paths.backing, daemon->paths.mountpoint) == 0,
		.config = daemon->config.backing,
	};
	struct problem cause;
	int error = backing_create(&options, &daemon->backing, &cause);

	if (error == -EXDEV && dir)
		return problem_set(problem, error, "%s, or use another cache directory than %s, %s",
				   cause.text, dir->path, cachedir_disposal_advice(dir));
	return error ? problem_set(problem, error, "%s", cause.text) : 0;
}

static int record_cache_directory(struct daemon *daemon, struct problem *problem)
{
	struct cachedir *dir = daemon->dir;
	int error;

	if (!dir || dir->recorded)
		return 0;
	error = cachedir_record(dir, backing_identity(daemon->backing));
	if (!error)
		return 0;
	problem_set(problem, error, "cannot write in the cache directory %s: %s", dir->path,
		    strerror(-error));
	if (!is_disk_trouble(error))
		return error;
	log_warning("%s; nothing will be cached until the next mount", problem->text);
	return 0;
}

/* Any mount sends what an earlier one left pending, unless it is read-only. */
static int open_writeback(struct daemon *daemon, struct problem *problem)
{
	bool defers = daemon->config.write.mode == CONFIG_WRITE_BACK && !daemon->options->read_only;
	enum writeback_access access =
		daemon->options->read_only ? WRITEBACK_READ : WRITEBACK_WRITE;
	int error = 0;

	if (daemon->dir && daemon->dir->recorded)
		error = writeback_open(daemon->dir, defers ? WRITEBACK_CREATE : access,
				       &daemon->writeback, problem);
	if (error && (!is_disk_trouble(error) || daemon->dir->has_pending))
		return error;
	if (defers && !daemon->writeback)
		log_warning("the cache directory %s cannot take unsent changes, so every change is "
			    "written through until the next mount",
			    daemon->paths.cache);
	return 0;
}

static uint64_t count_accesses(void *tree, uint64_t id)
{
	return tree_accesses(tree, id);
}

static bool demote_chunk(void *tree, uint64_t id, const struct version *version, uint64_t offset,
			 size_t count, const char *bytes)
{
	return tree_demote_chunk(tree, id, version, offset, count, bytes);
}

/* Starts the modules that work on the tree in the background. */
static int start_background(struct daemon *daemon)
{
	const struct demotion_target target = { daemon->tree, count_accesses, demote_chunk };
	int error = daemon->tier ? demotion_start(daemon->evictor, &target) : 0;

	if (!error)
		error = prefetch_create(daemon->tree, daemon->store, daemon->evictor, daemon->tier,
					&daemon->config, &daemon->prefetch);
	/* The pinner may wait for room, so nothing may fail between here and evictor_begin(). */
	if (!error)
		error = jobs_create(daemon->tree, daemon->store, daemon->backing, &daemon->config,
				    &daemon->jobs);
	/* The evictor begins last, because loading its state holds the engine lock for long. */
	if (!error)
		evictor_begin(daemon->evictor);
	return error;
}

static int open_tree(struct daemon *daemon, struct problem *problem)
{
	int error = record_cache_directory(daemon, problem) ?: open_writeback(daemon, problem);

	if (!error)
		fit_at_start(daemon);
	if (!error)
		error = store_create(daemon->dir, daemon->backing, &daemon->config, &daemon->store,
				     problem);
	if (!error)
		error = evictor_create(daemon->store, daemon->backing, &daemon->config,
				       &daemon->evictor, problem);
	if (error)
		return error;
	error = tree_create(daemon->backing, daemon->store, daemon->tier, &daemon->config,
			    daemon->options->read_only, &daemon->tree);
	if (!error) {
		writeback_configure(daemon->writeback, &daemon->config,
				    store_room(daemon->store).capacity);
		ops_use_writeback(daemon->tree, daemon->writeback);
		error = start_background(daemon) ?: sender_start(daemon->writeback);
	}
	return error ? problem_set(problem, error, "cannot start: %s", strerror(-error)) : 0;
}

static void note_end(void *context)
{
	struct daemon *daemon = context;

	eventfd_write(daemon->ended, 1);
}

static int open_session(struct daemon *daemon, struct problem *problem)
{
	const struct daemon_options *wanted = daemon->options;
	struct session_options options = {
		.mountpoint = daemon->paths.mountpoint,
		.source = daemon->paths.backing,
		.mount_options = wanted->mount_options,
		/* A local filesystem would judge us by the modes, and hits do not ask it. */
		.check_permissions = wanted->check_permissions ||
				     (geteuid() != 0 && !backing_is_remote(daemon->backing)),
		.passthrough = wanted->read_only &&
			       daemon->config.cache.passthrough == CONFIG_PASSTHROUGH_AUTO,
		.host = { .context = daemon,
			  .list_xattrs = xattrs_list,
			  .get_xattr = xattrs_get,
			  .ended = note_end },
	};
	struct session *session = NULL;
	int error = session_create(daemon->tree, &options, &session, problem);

	if (!error)
		daemon->session = session;
	return error;
}

static int open_control(struct daemon *daemon, struct problem *problem)
{
	struct mount_info mount;
	int error = mounts_find(daemon->paths.mountpoint, &mount);

	if (!error)
		error = control_server_create(mount.device, requests_handle, daemon,
					      &daemon->control);
	if (error)
		return problem_set(problem, error, "cannot open the control socket: %s",
				   strerror(-error));
	if (daemon->options->shared)
		control_server_admit_guests(daemon->control);
	return 0;
}

static int prepare_process(struct daemon *daemon, struct problem *problem)
{
	int error;

	daemon->ended = eventfd(0, EFD_CLOEXEC);
	if (daemon->ended >= 0)
		daemon->signals = process_prepare();
	error = daemon->ended < 0 ? -errno : MIN(daemon->signals, 0);
	return error ? problem_set(problem, error, "cannot start: %s", strerror(-error)) : 0;
}

static void announce_pending(struct daemon *daemon)
{
	struct writeback_stats stats;

	writeback_stats(daemon->writeback, &stats);
	if (stats.pending_files && daemon->options->read_only)
		log_warning("%s has unsent changes, which this read-only mount shows but does not "
			    "send; see 'larder pending'",
			    daemon->paths.cache);
	else if (stats.pending_files)
		log_info("sending the changes that an earlier mount left pending");
}

static void announce(struct daemon *daemon)
{
	const struct mount_paths *paths = &daemon->paths;
	struct store_stats stats;
	struct problem problem;

	store_stats(daemon->store, &stats);
	if (!daemon->options->quiet)
		log_info("mounted %s at %s", paths->backing, paths->mountpoint);
	if (!daemon->options->quiet && store_is_caching(daemon->store))
		log_info("the cache is in %s and holds up to %s%s", paths->cache,
			 units_size(stats.capacity_bytes).text,
			 daemon->config.cache.size ? "" : " (change it with --size)");
	if (mount_paths_check_size(paths, daemon->config.cache.size, &problem) < 0)
		log_warning("%s", problem.text);
	announce_pending(daemon);
	if (backing_is_down(daemon->backing))
		log_warning("until %s is back, only what is cached can be read", paths->backing);
	if (daemon->options->shared && backing_is_remote(daemon->backing))
		log_warning(
			"with allow_other, every user can reach the %s server as uid %u: larder "
			"enforces the modes and ACLs that it is shown, but not the server's own "
			"rules, and the server may follow symlinks by itself",
			backing_identity(daemon->backing)->type, geteuid());
}

static enum daemon_outcome start(struct daemon *daemon)
{
	enum daemon_outcome failure = DAEMON_FAILED;
	struct problem problem;
	int error = prepare_process(daemon, &problem);

	if (!error)
		error = log_settings_apply(daemon, &daemon->config.log, &problem);
	if (!error)
		error = open_cache_directory(daemon, &problem);
	if (!error)
		error = open_backing(daemon, &problem);
	if (!error) {
		error = cluster_join(daemon, &problem);
		if (error == -EINVAL)
			failure = DAEMON_BAD_OPTION;
	}
	if (!error)
		error = open_tree(daemon, &problem);
	if (!error)
		error = exporter_start(daemon, &problem);
	if (!error)
		error = open_session(daemon, &problem);
	if (!error)
		error = open_control(daemon, &problem);
	if (error) {
		log_error("%s", problem.text);
		return failure;
	}
	announce(daemon);
	return DAEMON_SUCCEEDED;
}

/* Returns whether to go on. */
static bool handle_signal(struct daemon *daemon)
{
	struct signalfd_siginfo signal;
	struct reload_result result;
	struct problem problem;

	if (read(daemon->signals, &signal, sizeof(signal)) != sizeof(signal))
		return true;
	if (signal.ssi_signo != SIGHUP)
		return false;
	reload_run(daemon, &result, &problem);
	return true;
}

static void serve(struct daemon *daemon)
{
	enum {
		ENDED,
		SIGNALS,
		CONTROL
	};
	struct pollfd events[] = {
		[ENDED] = { .fd = daemon->ended, .events = POLLIN },
		[SIGNALS] = { .fd = daemon->signals, .events = POLLIN },
		[CONTROL] = { .fd = control_server_fd(daemon->control), .events = POLLIN },
	};

	for (;;) {
		int ready = poll(events, ARRAY_SIZE(events), SECOND / MILLISECOND);

		exporter_retry(daemon);
		if (!ready)
			process_trim_heap();
		if (ready <= 0)
			continue;
		if (events[ENDED].revents || (events[SIGNALS].revents && !handle_signal(daemon)))
			return;
		if (events[CONTROL].revents)
			control_server_accept(daemon->control);
	}
}

/* What was changed while the cache could not be used must not be undone by its old copies. */
static void distrust_cache(struct daemon *daemon)
{
	struct problem unused;
	int error =
		daemon->dir ? 0 : cachedir_open(daemon->paths.cache, NULL, &daemon->dir, &unused);

	if (daemon->dir && daemon->dir->recorded)
		error = cachedir_mark_in_use(daemon->dir);
	if (error < 0 && error != -ENOENT)
		log_warning("the cache %s has missed the changes made in this mount; run 'larder "
			    "refresh' after the next mount",
			    daemon->paths.cache);
}

/* Also undoes a start that failed halfway. */
static void stop(struct daemon *daemon)
{
	bool bypassed_cache =
		daemon->session && !daemon->options->read_only && !store_is_caching(daemon->store);

	cachedir_announce_close(daemon->dir);
	control_server_stop(daemon->control);
	exporter_stop(daemon);
	if (daemon->control)
		drain_run(daemon);
	tier_begin_shutdown(daemon->tier);
	if (daemon->backing)
		backing_begin_shutdown(daemon->backing);
	writeback_stop(daemon->writeback);
	if (daemon->session)
		session_destroy(daemon->session);
	jobs_destroy(daemon->jobs);
	prefetch_destroy(daemon->prefetch);
	if (daemon->evictor)
		demotion_stop(daemon->evictor);
	if (daemon->tree)
		ops_close_all(daemon->tree);
	tree_destroy(daemon->tree);
	if (daemon->control)
		drain_log_rest(daemon);
	writeback_close(daemon->writeback);
	evictor_destroy(daemon->evictor);
	if (daemon->store)
		store_destroy(daemon->store);
	tier_destroy(daemon->tier);
	if (daemon->backing)
		backing_destroy(daemon->backing);
	if (bypassed_cache)
		distrust_cache(daemon);
	cachedir_close(daemon->dir);
	control_server_destroy(daemon->control);
}

/* `ready` is where the caller waits, or -1 in the foreground. */
static enum daemon_outcome live(struct daemon *daemon, int ready)
{
	enum daemon_outcome outcome = start(daemon);

	if (outcome != DAEMON_SUCCEEDED) {
		stop(daemon);
		if (ready >= 0)
			process_report(ready, outcome);
		return outcome;
	}
	if (ready < 0)
		process_notify("READY=1");
	/* A caller that was interrupted has reported a failure, so the mount must not stay. */
	if (ready < 0 || process_report(ready, outcome) == 0)
		serve(daemon);
	if (ready < 0)
		process_notify("STOPPING=1");
	stop(daemon);
	log_info("unmounted %s", daemon->paths.mountpoint);
	return outcome;
}

enum daemon_outcome daemon_run(const struct daemon_options *options)
{
	/* Static, since an abandoned thread can outlive this call. */
	static struct daemon daemon = { .reload_lock = LOCK_INITIALIZER(LOCK_RELOAD) };
	enum daemon_outcome outcome = DAEMON_FAILED;
	struct problem problem;
	int ready = -1, side;

	daemon.options = options;
	daemon.config = options->config;
	daemon.started = clock_monotonic();
	if (session_check_options(options->mount_options, &problem) < 0) {
		log_error("%s", problem.text);
		return DAEMON_BAD_OPTION;
	}
	if (mount_paths_prepare(&daemon.paths, options, &problem) != 0) {
		log_error("%s", problem.text);
		return DAEMON_FAILED;
	}
	side = options->foreground ? 0 : process_fork(&ready, &outcome);
	if (side < 0)
		log_error("cannot start the daemon: %s", strerror(-side));
	return side == 0 ? live(&daemon, ready) : outcome;
}
