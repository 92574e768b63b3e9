/* The first pass of a job: from its paths to every file below them, many directories at once. */
#include "private.h"

#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/base/path.h>
#include <larder/ops/inspect.h>
#include <larder/ops/ops.h>

#define MAX_SYMLINKS 40
/* A long directory lets others have the lock after this many entries. */
#define BATCH 32

/*
 * Looks a name up on the backing mount. A name that is new is invalidated, since the kernel may
 * have cached its absence. Waits.
 */
static int check_name(struct node *parent, const char *text)
{
	struct node *node = NULL;
	struct meta_entry entry;
	bool known = entry_get(parent, text, &entry) == 0 && entry.id;
	int error = lookup_ask(parent, text, &node);

	if (node && !known)
		tree_invalidate_name(parent, text);
	node_put(node);
	return error || node || known ? error : -ENOENT;
}

/* Returns 0 if the job's user has the access that is `wanted`, by fresh attributes. Waits. */
static int check_access(const struct job *job, struct node *node, int wanted)
{
	const struct credentials *user = job->request->user;

	return user ? fresh_ensure(node) ?: inspect_permission(node, user, wanted) : 0;
}

struct resolution {
	const struct job *job;
	struct node *node; /* with a reference; NULL for a name that was just found to be gone */
	char rest[PATH_MAX];
	unsigned symlinks;
};

static void move_to(struct resolution *resolution, struct node *node)
{
	node_put(resolution->node);
	resolution->node = node;
}

static int follow(struct resolution *resolution, struct node *link)
{
	const char *mountpoint = resolution->job->request->mountpoint;
	char *text = NULL;
	char rest[PATH_MAX];
	int error = ++resolution->symlinks > MAX_SYMLINKS
			    ? -ELOOP
			    : unlocked(node_tree(link), node_readlink(link, &text));

	if (error)
		return error;
	if (*text == '/' && !path_is_within(text, mountpoint))
		error = -EXDEV;
	else if (snprintf(rest, sizeof(rest), "%s/%s",
			  text + (*text == '/' ? strlen(mountpoint) : 0),
			  resolution->rest) >= (int)sizeof(rest))
		error = -ENAMETOOLONG;
	else
		memcpy(resolution->rest, rest, strlen(rest) + 1);
	if (*text == '/')
		move_to(resolution, node_get(tree_root(node_tree(link))));
	free(text);
	return error;
}

static int step_down(struct resolution *resolution, const char *text)
{
	const struct job_walk *walk = resolution->job->walk;
	struct node *parent = resolution->node;
	struct node *child = NULL;
	char spelling[SPELLING_SIZE];
	int error = alias_resolve(parent, &text, spelling);

	if (!error && walk->checks_names)
		error = check_name(parent, text);
	if (error)
		return error;
	if (walk->lists_the_way)
		relist_if_unknown(parent, false);
	if (!(walk->needs_no_backing || walk->checks_names) ||
	    resolve_child(parent, text, &child) < 0)
		error = lookup_resolve(parent, text, &child);
	if (error == -ENOENT && walk->checks_names)
		error = 0;
	if (error)
		return error;
	if (!child || node_type(child) != S_IFLNK) {
		move_to(resolution, child);
		return 0;
	}
	error = follow(resolution, child);
	node_put(child);
	return error;
}

static int step(struct resolution *resolution, const char *text)
{
	struct node *node = resolution->node;
	int error =
		node_type(node) == S_IFDIR ? check_access(resolution->job, node, X_OK) : -ENOTDIR;

	if (error)
		return error;
	if (strcmp(text, ".") == 0)
		return 0;
	if (strcmp(text, "..") != 0)
		return step_down(resolution, text);
	if (!node_parent(node))
		return node == tree_root(node_tree(node)) ? -EXDEV : -ESTALE;
	move_to(resolution, node_get(node_parent(node)));
	return 0;
}

/* Moves the first name of `rest` into `name`. Returns false at the end. */
static bool pop_name(char *rest, char name[PATH_MAX])
{
	size_t start = strspn(rest, "/");
	size_t length = strcspn(rest + start, "/");

	memcpy(name, rest + start, length);
	name[length] = '\0';
	memmove(rest, rest + start + length, strlen(rest + start + length) + 1);
	return length;
}

static int take_file(struct job *job, struct node *file, bool named)
{
	bool concerned = !job->walk->concerns || job->walk->concerns(job, file);
	int error = concerned || named ? check_access(job, file, R_OK) : 0;

	if (concerned && !error)
		job->walk->visit(job, file, named);
	return error;
}

/* What the job's user may not read is a failure only if a path `named` it. Waits. */
static int take(struct job *job, struct node *node, bool named)
{
	bool is_directory = node_type(node) == S_IFDIR;
	int error = is_directory ? check_access(job, node, R_OK | X_OK) : 0;

	if (is_directory && !error)
		job_add_directory(job, node);
	else if (node_type(node) == S_IFREG)
		error = take_file(job, node, named);
	if (job->walk->checks_names && node_type(node) != S_IFREG)
		tree_invalidate_node(node);
	return error == -EACCES && !named ? 0 : error;
}

static void take_path(struct job *job, const char *path)
{
	struct resolution resolution = { .job = job, .node = node_get(tree_root(job->tree)) };
	char name[PATH_MAX];
	int error = snprintf(resolution.rest, PATH_MAX, "%s", path) < PATH_MAX ? 0 : -ENAMETOOLONG;

	while (!error && resolution.node && pop_name(resolution.rest, name))
		error = step(&resolution, name);
	if (!error && resolution.node)
		error = take(job, resolution.node, true);
	if (error)
		job_fail_path(job, path, job_reason(error));
	node_put(resolution.node);
}

static void take_entry(struct job *job, struct node *directory, const char *text)
{
	const struct job_walk *walk = job->walk;
	struct node *node = NULL;
	int error = resolve_child(directory, text, &node);

	if (!walk->needs_no_backing && (error || node_has_flag(node, META_NODE_TYPE_ONLY))) {
		node_put(node);
		node = NULL;
		error = lookup_resolve(directory, text, &node);
	}
	if (!error)
		error = take(job, node, false);
	if (error && error != -ENOENT && !walk->needs_no_backing)
		job_fail(job, directory, text, job_reason(error));
	node_put(node);
}

static void take_directory(struct job *job, struct node *directory)
{
	struct snapshot snapshot = { 0 };
	int error = job->walk->list(&snapshot, directory);

	if (error)
		job_fail(job, directory, NULL, job_reason(error));
	for (size_t i = 0; i < snapshot.count && !error && !job->error; i++) {
		take_entry(job, directory, snapshot.entries[i].name);
		if (i % BATCH == BATCH - 1)
			unlocked(job->tree, sched_yield());
	}
	snapshot_finish(&snapshot);
}

static bool walk_on(struct job_worker *worker)
{
	struct job *job = worker->job;

	if (job->directory_count) {
		struct node *directory = job->directories[--job->directory_count];

		take_directory(job, directory);
		node_put(directory);
	} else if (job->paths_taken < job->request->paths_size) {
		const char *path = job->request->paths + job->paths_taken;

		job->paths_taken += strlen(path) + 1;
		take_path(job, path);
	} else {
		return false;
	}
	unlocked(job->tree, sched_yield());
	return true;
}

static int compare_files(const void *left, const void *right)
{
	const struct pin_file *a = left, *b = right;

	return (a->id > b->id) - (a->id < b->id);
}

/* Ids are given as directories are listed, so neighbours stay together. Returns the new count. */
static size_t sort_distinct(struct pin_file *files, size_t count)
{
	size_t kept = 0;

	if (count)
		qsort(files, count, sizeof(*files), compare_files);
	for (size_t i = 0; i < count; i++)
		if (!kept || files[i].id != files[kept - 1].id)
			files[kept++] = files[i];
	return kept;
}

int job_walk(struct job *job, const struct job_walk *walk)
{
	assert_locked(tree_lock(job->tree));
	job->walk = walk;

	int error = job_run(job, walk_on);

	job->walk = NULL;
	job->file_count = unlocked(job->tree, sort_distinct(job->files, job->file_count));
	return error;
}
