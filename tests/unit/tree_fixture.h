/*
 * A real tree, store and database in a temporary directory. Tests run with the tree lock held, and
 * tell the tree about files with made-up stat results. Only the file "real" exists in BACKING.
 */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <fcntl.h>
#include <ftw.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/ops/ops.h>
#include <larder/takeover/takeover.h>
#include <larder/tree/internal/observe.h>

#define TTL	   (1000 * SECOND)
#define REAL_BYTES "the first version"

static struct {
	char scratch[64], slow[96], real[128];
	struct config config;
	struct cachedir *dir;
	struct backing *backing;
	struct store *store;
	struct node *held[64]; /* references that the teardown puts */
	size_t held_count;
} fixture;

static struct takeover *takeover;
static struct tree *tree;

static inline void write_file(const char *path, const char *text)
{
	FILE *file = fopen(path, "we");

	assert_non_null(file);
	assert_true(fputs(text, file) >= 0);
	assert_int_equal(fclose(file), 0);
}

static inline int open_tree(void **state)
{
	struct config *config = &fixture.config;
	struct problem problem;
	char cache[96];

	strcpy(fixture.scratch, "/tmp/larder-tree-XXXXXX");
	assert_non_null(mkdtemp(fixture.scratch));
	snprintf(fixture.slow, sizeof(fixture.slow), "%s/slow", fixture.scratch);
	snprintf(fixture.real, sizeof(fixture.real), "%s/real", fixture.slow);
	snprintf(cache, sizeof(cache), "%s/cache", fixture.scratch);
	assert_int_equal(mkdir(fixture.slow, 0700), 0);
	write_file(fixture.real, REAL_BYTES);
	config_init(config);
	config->backing.ttl = TTL;
	config->cache.size = 16 * MIB;
	config->cache.min_free = (struct config_share){ 0 };

	struct backing_options options = { .path = fixture.slow, .config = config->backing };

	assert_int_equal(cachedir_open(cache, fixture.slow, &fixture.dir, &problem), 0);
	assert_int_equal(backing_create(&options, &fixture.backing, &problem), 0);
	assert_int_equal(cachedir_record(fixture.dir, backing_identity(fixture.backing)), 0);
	assert_int_equal(
		store_create(fixture.dir, fixture.backing, config, &fixture.store, &problem), 0);
	assert_int_equal(takeover_create(&takeover), 0);
	assert_int_equal(
		tree_create(fixture.backing, fixture.store, NULL, takeover, config, false, &tree),
		0);
	lock_acquire(&tree->lock);
	tree->stable_inodes = true; /* whatever filesystem holds /tmp */
	return 0;
}

static inline int remove_path(const char *path, const struct stat *status, int type,
			      struct FTW *walk)
{
	return remove(path);
}

static inline int close_tree(void **state)
{
	while (fixture.held_count)
		node_put(fixture.held[--fixture.held_count]);
	lock_release(&tree->lock);
	ops_close_all(tree);
	tree_destroy(tree);
	takeover_destroy(takeover);
	store_destroy(fixture.store);
	backing_destroy(fixture.backing);
	cachedir_close(fixture.dir);
	return nftw(fixture.scratch, remove_path, 8, FTW_DEPTH | FTW_PHYS);
}

#define tree_test(test) cmocka_unit_test_setup_teardown(test, open_tree, close_tree)

/* A regular file that was last changed long ago, with times in nanoseconds. */
static inline struct stat old_file(void)
{
	return (struct stat){ .st_mode = S_IFREG | 0644,
			      .st_ino = 7,
			      .st_nlink = 1,
			      .st_size = 100,
			      .st_mtim = { 1000, 5 },
			      .st_ctim = { 1000, 6 } };
}

/* Keeps a reference, or NULL, until the teardown. */
static inline struct node *hold(struct node *node)
{
	assert_true(fixture.held_count < ARRAY_SIZE(fixture.held));
	fixture.held[fixture.held_count++] = node;
	return node;
}

/* Gives the tree an answer about a name in the root, and returns what the name then leads to. */
static inline struct node *answer(const char *name, struct stat_result result)
{
	struct node *node;

	assert_int_equal(observe_name(tree->root, name, &result, &node), 0);
	return hold(node);
}

/* Gives the tree a stat result that is new. A NULL `found` means that the name is absent. */
static inline struct node *see(const char *name, const struct stat *found)
{
	return answer(name, (struct stat_result){ .found = found, .asked = tree_now(tree) });
}
