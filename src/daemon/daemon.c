/* Wires a mount together, waits for its end, and takes it apart. */
#include "serve.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/log.h>
#include <larder/base/path.h>
#include <larder/base/units.h>
#include <larder/base/util.h>
#include <larder/control/server.h>
#include <larder/evictor/demotion.h>
#include <larder/ops/ops.h>
#include <larder/ops/reclaimer.h>
#include <larder/sender/sender.h>

#include "cluster.h"
#include "drain.h"
#include "exporter.h"
#include "fit.h"
#include "log_settings.h"
#include "orders.h"
#include "process.h"
#include "reload.h"
#include "requests.h"
#include "succession.h"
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

/* The supervisor shares the lock, so that no other mount gets in between two serving processes. */
static int lock_cache_directory(struct daemon *daemon, struct problem *problem)
{
	int lock = -1;
	int error = cachedir_open_shared(daemon->paths.cache, daemon->paths.backing, &lock,
					 &daemon->dir, problem);

	if (!error && (error = supervision_keep(daemon->supervision, KEPT_LOCK, lock)))
		problem_set(problem, error, "cannot start: %s", strerror(-error));
	if (lock >= 0)
		close(lock);
	return error;
}

static int reopen_cache_directory(struct daemon *daemon, struct problem *problem)
{
	int lock = supervision_take(daemon->supervision, KEPT_LOCK);
	int error =
		lock < 0 ? 0 : cachedir_reopen(daemon->paths.cache, lock, &daemon->dir, problem);

	if (error && may_have_unsent_changes(daemon))
		return error;
	return succession_put_up_with(daemon, error, problem,
				      "nothing will be cached until the next mount");
}

static int open_cache_directory(struct daemon *daemon, struct problem *problem)
{
	if (daemon->is_successor)
		return reopen_cache_directory(daemon, problem);

	struct problem cause;
	int error = lock_cache_directory(daemon, &cause);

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
	struct backing_identity identity;
	struct problem cause;

	if (daemon->is_successor) {
		succession_backing(daemon, &identity);
		options.known = &identity;
		options.resumes = true;
		options.covered_root = supervision_take(daemon->supervision, KEPT_ROOT);
	}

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

	if (!dir || dir->recorded || daemon->is_successor)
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
	int error = reclaimer_start(daemon->tree);

	if (!error && daemon->tier)
		error = demotion_start(daemon->evictor, &target);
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
		error = succession_open_store(daemon, problem);
	if (!error)
		error = evictor_create(daemon->store, daemon->backing, &daemon->config,
				       &daemon->evictor, problem);
	if (error)
		return error;
	error = tree_create(daemon->backing, daemon->store, daemon->tier, daemon->takeover,
			    &daemon->config, daemon->options->read_only, &daemon->tree);
	if (!error) {
		writeback_configure(daemon->writeback, &daemon->config,
				    store_room(daemon->store).capacity);
		ops_use_writeback(daemon->tree, daemon->writeback);
		error = succession_resume(daemon) ?: start_background(daemon) ?: sender_start(daemon->writeback);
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
		.follows_fault = daemon->follows_fault,
		.host = { .context = daemon,
			  .list_xattrs = xattrs_list,
			  .get_xattr = xattrs_get,
			  .ended = note_end },
	};
	struct session *session = NULL;
	int error = daemon->is_successor ? 0
					 : supervision_mount(daemon->supervision,
							     options.check_permissions, problem);

	if (!error)
		error = session_create(daemon->tree, daemon->takeover,
				       supervision_take(daemon->supervision, SUPERVISION_DEVICE),
				       &options, &session, problem);
	if (!error)
		daemon->session = session;
	return error;
}

static int open_control(struct daemon *daemon, struct problem *problem)
{
	int listener = supervision_take(daemon->supervision, SUPERVISION_LISTENER);
	int error = control_server_create(listener, requests_handle, daemon, &daemon->control);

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

/* Until its turn, a successor changes nothing, so its predecessor can go on if a step fails. */
static enum daemon_outcome start(struct daemon *daemon, struct problem *problem)
{
	enum daemon_outcome failure = DAEMON_FAILED;
	int error = log_settings_apply(daemon, &daemon->config.log, problem);

	error = succession_put_up_with(daemon, error, problem, "the log is not written there");
	if (!error)
		error = open_cache_directory(daemon, problem);
	if (!error)
		error = open_backing(daemon, problem);
	if (!error) {
		error = succession_put_up_with(daemon, cluster_join(daemon, problem), problem,
					       "the tier is not used until the next restart");
		if (error == -EINVAL)
			failure = DAEMON_BAD_OPTION;
	}
	if (!error)
		error = succession_take_turn(daemon, problem);
	if (!error)
		error = open_tree(daemon, problem);
	if (!error)
		error = exporter_start(daemon, problem);
	if (!error)
		error = open_session(daemon, problem);
	if (!error)
		error = open_control(daemon, problem);
	return error ? failure : DAEMON_SUCCEEDED;
}

/* Returns whether to go on. */
static bool follow_orders(struct daemon *daemon)
{
	struct reload_result result;
	struct problem problem;
	enum order order;

	while ((order = orders_next(daemon)) != ORDER_NONE && order != ORDER_STOP) {
		if (order == ORDER_RELOAD)
			reload_run(daemon, &result, &problem);
		else
			succession_leave(daemon);
	}
	return order != ORDER_STOP;
}

static void serve(struct daemon *daemon)
{
	enum {
		ENDED,
		SIGNALS,
		SUPERVISOR,
		CONTROL
	};
	struct pollfd events[] = {
		[ENDED] = { .fd = daemon->ended, .events = POLLIN },
		[SIGNALS] = { .fd = daemon->signals, .events = POLLIN },
		[SUPERVISOR] = { .fd = supervision_fd(daemon->supervision), .events = POLLIN },
		[CONTROL] = { .fd = control_server_fd(daemon->control), .events = POLLIN },
	};

	for (;;) {
		int ready = poll(events, ARRAY_SIZE(events), SECOND / MILLISECOND);

		exporter_retry(daemon);
		if (!ready)
			process_trim_heap();
		if (ready <= 0)
			continue;
		if (events[ENDED].revents || !follow_orders(daemon))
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
	supervision_begin_stop(daemon->supervision);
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
	supervision_unmount(daemon->supervision);
	jobs_destroy(daemon->jobs);
	prefetch_destroy(daemon->prefetch);
	if (daemon->evictor)
		demotion_stop(daemon->evictor);
	if (daemon->tree) {
		ops_close_all(daemon->tree);
		reclaimer_stop(daemon->tree);
	}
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
	takeover_destroy(daemon->takeover);
}

/* Static, since an abandoned thread can outlive the calls below. */
static struct daemon the_daemon = { .reload_lock = LOCK_INITIALIZER(LOCK_RELOAD) };

/* A successor passes its `options` a second time, as `unloaded`, to have their settings loaded. */
static enum daemon_outcome begin(const struct daemon_options *options,
				 struct daemon_options *unloaded, int channel,
				 struct problem *problem)
{
	struct daemon *daemon = &the_daemon;

	daemon->options = options;
	if (supervision_join(channel, &daemon->supervision, problem) < 0 ||
	    prepare_process(daemon, problem) < 0 || succession_begin(daemon, unloaded, problem) < 0)
		return DAEMON_FAILED;
	daemon->config = options->config;
	return start(daemon, problem);
}

static enum daemon_outcome live(struct daemon *daemon)
{
	succession_report_ready(daemon);
	serve(daemon);
	if (daemon->options->foreground)
		supervision_notify(daemon->supervision, "STOPPING=1");
	stop(daemon);
	log_info("unmounted %s", daemon->paths.mountpoint);
	return DAEMON_SUCCEEDED;
}

enum daemon_outcome serve_as_first(const struct daemon_options *options, int channel)
{
	struct daemon *daemon = &the_daemon;
	struct problem problem;
	enum daemon_outcome outcome = begin(options, NULL, channel, &problem);

	if (outcome == DAEMON_SUCCEEDED) {
		announce(daemon);
	} else {
		log_error("%s", problem.text);
		stop(daemon);
	}
	/* After a failure too: a thread stuck on BACKING would hold the caller's pipes open. */
	if (!options->foreground)
		process_leave_terminal();
	if (outcome == DAEMON_SUCCEEDED)
		return live(daemon);
	supervision_report_failure(daemon->supervision, outcome, problem.text);
	return outcome;
}

bool daemon_is_successor(void)
{
	return supervision_inherited_channel() >= 0;
}

enum daemon_outcome daemon_succeed(struct daemon_options *options)
{
	struct daemon *daemon = &the_daemon;
	struct problem problem;

	if (!options->foreground)
		log_use_syslog();

	enum daemon_outcome outcome =
		begin(options, options, supervision_inherited_channel(), &problem);

	/* To stop in good order would close the files that the next process must take over. */
	if (outcome != DAEMON_SUCCEEDED) {
		supervision_report_failure(daemon->supervision, outcome, problem.text);
		_exit(outcome);
	}
	log_info("larder " LARDER_VERSION " (pid %d) has taken over %s", getpid(),
		 daemon->paths.mountpoint);
	return live(daemon);
}
