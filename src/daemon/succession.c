#include "succession.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include <larder/backing/inherit.h>
#include <larder/base/clock.h>
#include <larder/base/escape.h>
#include <larder/base/log.h>
#include <larder/meta/meta.h>
#include <larder/ops/resume.h>
#include <larder/store/revive.h>
#include <larder/writeback/revive.h>

#include "exporter.h"
#include "reload.h"

/* A send that takes longer is cut short, and the successor goes on with it as after a crash. */
#define SEND_PATIENCE (200 * MILLISECOND)

/* What a successor needs on the cache's disk to open the database. */
#define LEAST_ROOM (8 * MIB)

#define NEEDS_DATABASE                                                                             \
	"the cache's database is not working, and without it programs would lose their "           \
	"directories; unmount and mount again"

/* Facts */

static json_t *encode_path(const char *path)
{
	char text[ESCAPED_SIZE(PATH_MAX)];

	return json_string(escape_text(text, sizeof(text), path));
}

static char *decode_path(const struct daemon *daemon, const char *field, char path[PATH_MAX])
{
	const json_t *value = json_object_get(supervision_facts(daemon->supervision), field);
	char text[ESCAPED_SIZE(PATH_MAX)];

	(void)snprintf(text, sizeof(text), "%s", json_string_value(value) ?: "");
	(void)snprintf(path, PATH_MAX, "%.*s", PATH_MAX - 1, escape_undo(text));
	return path;
}

json_t *succession_facts(const struct daemon_options *options, const struct mount_paths *paths)
{
	/* clang-format off */
	return json_pack("{so so so so so sI}",
		"backing", encode_path(paths->backing),
		"mountpoint", encode_path(paths->mountpoint),
		"cache", encode_path(paths->cache),
		"cache_setting", encode_path(options->config.cache.dir),
		"directory", encode_path(options->source->directory),
		"started", (json_int_t)clock_monotonic());
	/* clang-format on */
}

/* Beginning */

static void state_file_name(char name[16], unsigned index)
{
	(void)snprintf(name, 16, "state%u", index);
}

static int create_state(struct daemon *daemon, struct problem *problem)
{
	int error = takeover_create(&daemon->takeover);
	char name[16];

	for (unsigned i = 0; !error && i < TAKEOVER_FILES; i++) {
		state_file_name(name, i);
		error = supervision_keep(daemon->supervision, name,
					 takeover_file(daemon->takeover, i));
	}
	return error ? problem_set(problem, error, "cannot start: %s", strerror(-error)) : 0;
}

static int open_state(struct daemon *daemon, struct problem *problem)
{
	int files[TAKEOVER_FILES];
	char name[16];

	for (unsigned i = 0; i < TAKEOVER_FILES; i++) {
		state_file_name(name, i);
		files[i] = supervision_take(daemon->supervision, name);
	}
	return takeover_open(files, &daemon->takeover, problem);
}

/* After a crash the settings stay as they were, whatever has become of the file. */
static int load_settings(struct daemon *daemon, struct daemon_options *options,
			 struct problem *problem)
{
	static char directory[PATH_MAX];
	static struct config_source source;

	source = *options->source;
	source.directory = decode_path(daemon, "directory", directory);
	options->source = &source;
	if (supervision_load_settings(daemon->supervision, &options->config,
				      sizeof(options->config)))
		return 0;
	return config_load(&options->config, &source, problem);
}

int succession_begin(struct daemon *daemon, struct daemon_options *options, struct problem *problem)
{
	const json_t *facts = supervision_facts(daemon->supervision);

	decode_path(daemon, "backing", daemon->paths.backing);
	decode_path(daemon, "mountpoint", daemon->paths.mountpoint);
	decode_path(daemon, "cache", daemon->paths.cache);
	daemon->started = json_integer_value(json_object_get(facts, "started"));
	daemon->is_successor = options;
	if (!options)
		return create_state(daemon, problem);

	int error = load_settings(daemon, options, problem) ?: open_state(daemon, problem);

	if (!error && supervision_was_asked_for(daemon->supervision) &&
	    takeover_mount(daemon->takeover)->lacks_database)
		return problem_set(problem, -EIO, NEEDS_DATABASE);
	return error;
}

int succession_put_up_with(const struct daemon *daemon, int error, const struct problem *problem,
			   const char *cost)
{
	if (!error || !daemon->is_successor || supervision_was_asked_for(daemon->supervision))
		return error;
	log_warning("%s; %s", problem->text, cost);
	return 0;
}

void succession_backing(const struct daemon *daemon, struct backing_identity *identity)
{
	const struct saved_mount *mount = takeover_mount(daemon->takeover);

	memcpy(identity->type, mount->backing_type, sizeof(identity->type));
	memcpy(identity->source, mount->backing_source, sizeof(identity->source));
	memcpy(identity->point, mount->backing_point, sizeof(identity->point));
}

/* Taking the turn */

static int save_backing(struct daemon *daemon, struct problem *problem)
{
	const struct backing_identity *identity = backing_identity(daemon->backing);
	struct saved_mount *mount = takeover_mount(daemon->takeover);
	int root = backing_covered_root(daemon->backing);
	int error = root < 0 ? 0 : supervision_keep(daemon->supervision, KEPT_ROOT, root);

	memcpy(mount->backing_type, identity->type, sizeof(mount->backing_type));
	memcpy(mount->backing_source, identity->source, sizeof(mount->backing_source));
	memcpy(mount->backing_point, identity->point, sizeof(mount->backing_point));
	return error ? problem_set(problem, error, "cannot start: %s", strerror(-error)) : 0;
}

static int check_rest(struct daemon *daemon, struct problem *problem)
{
	char database[PATH_MAX + sizeof("/db")];

	(void)snprintf(database, sizeof(database), "%s/db", daemon->paths.cache);
	return meta_check_compatible(database, problem) ?: exporter_check(daemon, problem);
}

static int follow_predecessor(struct daemon *daemon, struct problem *problem)
{
	struct supervision *supervision = daemon->supervision;
	struct supervision_turn turn;
	int error = supervision_was_asked_for(supervision) ? check_rest(daemon, problem) : 0;

	if (!error)
		error = supervision_await_turn(supervision, &turn, problem);
	if (!error)
		error = takeover_load(daemon->takeover, turn.column, supervision_fetch, supervision,
				      problem);
	if (error)
		return error;
	daemon->restarts = turn.restarts;
	daemon->follows_fault = turn.follows_fault;

	bool orderly = atomic_exchange(&takeover_mount(daemon->takeover)->orderly, false);

	if (daemon->dir)
		daemon->dir->predecessor = orderly ? CACHEDIR_LEFT : CACHEDIR_CRASHED;
	return 0;
}

int succession_take_turn(struct daemon *daemon, struct problem *problem)
{
	struct stat cache = { 0 };
	int error = daemon->is_successor ? follow_predecessor(daemon, problem)
					 : save_backing(daemon, problem);

	if (error)
		return error;
	if (daemon->dir)
		(void)fstat(daemon->dir->fd, &cache);
	supervision_commit(daemon->supervision, cache.st_dev);
	return 0;
}

/* An id that the kernel knows must never come to mean another file. */
int succession_open_store(struct daemon *daemon, struct problem *problem)
{
	struct saved_mount *mount = takeover_mount(daemon->takeover);
	int error = store_create(mount->lacks_database ? NULL : daemon->dir, daemon->backing,
				 &daemon->config, &daemon->store, problem);

	if (error)
		return error;
	if (!store_is_caching(daemon->store) && supervision_was_asked_for(daemon->supervision))
		return problem_set(problem, -EIO, "it cannot use the database in %s; see the log",
				   daemon->paths.cache);
	mount->lacks_database = !store_is_caching(daemon->store);
	meta_skip_ids(store_meta(daemon->store), mount->highest_id);
	return 0;
}

int succession_resume(struct daemon *daemon)
{
	int error = daemon->is_successor ? ops_resume(daemon->tree) : 0;

	if (error || !daemon->is_successor)
		return error;
	store_end_revival(daemon->store);
	writeback_end_revival(daemon->writeback);
	return 0;
}

/* Serving */

void succession_save_settings(struct daemon *daemon)
{
	supervision_save_settings(daemon->supervision, &daemon->config, sizeof(daemon->config),
				  daemon->config.log.file);
}

static void name_fixed_settings(const struct daemon *daemon, struct problem *warning)
{
	const struct config_cache *wanted = &daemon->options->config.cache;
	const struct saved_mount *mount = takeover_mount(daemon->takeover);
	char first[PATH_MAX];
	bool directory = strcmp(wanted->dir, decode_path(daemon, "cache_setting", first)) != 0;
	bool passthrough = daemon->options->read_only && !mount->wanted_passthrough &&
			   wanted->passthrough == CONFIG_PASSTHROUGH_AUTO;

	if (directory || passthrough)
		problem_set(warning, 0, "restarted, but these change only with a remount: %s%s%s",
			    directory ? "cache.dir" : "", directory && passthrough ? ", " : "",
			    passthrough ? "cache.passthrough" : "");
}

/* Adds a line for each doubtful setting. fit_at_start() has logged those that it found. */
static void add_doubts(const struct daemon *daemon, struct problem *lines)
{
	const struct config_warnings *doubts = &daemon->config.warnings;

	for (size_t i = 0; i < doubts->count; i++) {
		size_t length = strlen(lines->text);

		if (i < daemon->options->config.warnings.count)
			log_warning("%s", doubts->list[i]);
		(void)snprintf(lines->text + length, sizeof(lines->text) - length, "%s%s",
			       length ? "\n" : "", doubts->list[i]);
	}
}

void succession_report_ready(struct daemon *daemon)
{
	struct problem warning = { "" };

	if (supervision_was_asked_for(daemon->supervision))
		name_fixed_settings(daemon, &warning);
	if (*warning.text)
		log_warning("%s", warning.text);
	if (supervision_was_asked_for(daemon->supervision))
		add_doubts(daemon, &warning);
	succession_save_settings(daemon);
	supervision_report_ready(daemon->supervision, warning.text);
}

/* Leaving */

static void refuse(struct daemon *daemon, const char *reason)
{
	supervision_refuse(daemon->supervision, reason);
}

static bool has_room(const struct cachedir *dir)
{
	struct statvfs disk;

	return fstatvfs(dir->fd, &disk) < 0 ||
	       (uint64_t)(geteuid() ? disk.f_bavail : disk.f_bfree) * disk.f_frsize >= LEAST_ROOM;
}

/* Saves what takes long, and says why if the successor would be worse off than this process. */
static int prepare_to_leave(struct daemon *daemon, struct problem *problem)
{
	struct meta *meta = store_meta(daemon->store);

	if (!meta_is_sound(meta) || takeover_mount(daemon->takeover)->incomplete)
		return problem_set(problem, -EIO, NEEDS_DATABASE);
	if (!has_room(daemon->dir))
		return problem_set(problem, -ENOSPC,
				   "the disk of %s is full; make some room there, and try again",
				   daemon->paths.cache);
	if (reload_check_size(daemon, problem) < 0)
		return -EINVAL;
	evictor_save(daemon->evictor);
	meta_flush(meta);
	return meta_is_sound(meta) ? 0 : problem_set(problem, -EIO, NEEDS_DATABASE);
}

/*
 * The process leaves as if it had crashed, but at a moment when no client is harmed. So the pause
 * has nothing in it that grows with the cache: what takes long is saved while requests are served.
 */
void succession_leave(struct daemon *daemon)
{
	struct saved_mount *mount = takeover_mount(daemon->takeover);
	struct meta *meta = store_meta(daemon->store);
	struct problem problem;

	if (prepare_to_leave(daemon, &problem) < 0) {
		refuse(daemon, problem.text);
		return;
	}

	int unfinished = session_stop_changes(daemon->session);

	if (unfinished < 0) {
		refuse(daemon, "a change on the backing mount has been running for too long, and "
			       "would fail; try again later");
		return;
	}
	unfinished |= !writeback_freeze(daemon->writeback, clock_monotonic() + SEND_PATIENCE);
	session_stop_reading(daemon->session);
	ops_freeze(daemon->tree);
	meta_hand_over(meta, !unfinished);
	mount->orderly = meta_is_sound(meta);
	supervision_leave(daemon->supervision);
}
