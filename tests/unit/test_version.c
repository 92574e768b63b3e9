#include "tree_fixture.h"

#include <larder/tree/internal/version.h>

/*
 * Times are in whole seconds. The mtime is ahead of the clock, so it stays racy on a slow machine.
 */
static struct stat racy_file(void)
{
	struct stat file = old_file();

	file.st_mtim = file.st_ctim = (struct timespec){ .tv_sec = clock_wall() / SECOND + 3600 };
	return file;
}

/* Keeps a version newly seen, however long the test takes. */
static struct node *see_just_now(const char *name, struct stat file)
{
	struct node *node = see(name, &file);

	node->record.known_since = tree_now(tree) + TTL;
	return node;
}

static void the_same_stat_is_the_same_version(void **state)
{
	struct stat file = old_file();
	struct node *node = see("a", &file);

	file.st_atim.tv_sec++;
	file.st_blocks++;
	assert_true(version_is_current(node, &file));
	assert_true(version_has_same_bytes(node, &file));
	assert_false(version_has_grown(node, &file));
	assert_false(version_is_of_other_inode(node, &file));
}

static void a_nanosecond_of_mtime_means_other_bytes(void **state)
{
	struct stat file = old_file();
	struct node *node = see("a", &file);

	file.st_mtim.tv_nsec++;
	assert_false(version_is_current(node, &file));
	assert_false(version_has_same_bytes(node, &file));
}

static void a_new_ctime_is_a_new_version_of_the_same_bytes(void **state)
{
	struct stat file = old_file();
	struct node *node = see("a", &file);

	file.st_ctim.tv_nsec++;
	assert_false(version_is_current(node, &file));
	assert_true(version_has_same_bytes(node, &file));
}

static void only_the_same_file_can_grow(void **state)
{
	struct stat file = old_file();
	struct node *node = see("a", &file);

	file.st_size = 99;
	assert_false(version_has_grown(node, &file));
	file.st_size = 101;
	assert_true(version_has_grown(node, &file));
	assert_false(version_is_current(node, &file));
	assert_false(version_has_same_bytes(node, &file));
	file.st_ino++;
	assert_false(version_has_grown(node, &file));
}

static void inode_numbers_count_only_where_they_last(void **state)
{
	struct stat file = old_file();
	struct node *node = see("a", &file);

	file.st_ino++;
	assert_true(version_is_of_other_inode(node, &file));
	assert_false(version_is_current(node, &file));
	tree->stable_inodes = false;
	assert_false(version_is_of_other_inode(node, &file));
	assert_true(version_is_current(node, &file));
}

static void a_version_is_coarse_if_both_times_are_whole_seconds(void **state)
{
	struct stat file = old_file();

	file.st_mtim.tv_nsec = 0;
	assert_false(version_is_coarse(see("mtime", &file)));
	file.st_ctim.tv_nsec = 0;
	assert_true(version_is_coarse(see("both", &file)));
	file.st_mtim.tv_nsec = 1;
	assert_false(version_is_coarse(see("ctime", &file)));
}

static void only_a_recent_coarse_mtime_is_racy(void **state)
{
	struct stat file = racy_file();

	assert_true(version_is_racy(see("ahead", &file)));
	file.st_mtim.tv_nsec = 1;
	assert_false(version_is_racy(see("fine", &file)));
	file.st_mtim = (struct timespec){ .tv_sec = clock_wall() / SECOND - 3 };
	assert_false(version_is_racy(see("old", &file)));
}

static void a_version_that_has_lasted_needs_no_recheck(void **state)
{
	struct node *node = see_just_now("a", racy_file());

	assert_true(version_needs_recheck(node));
	node->record.known_since = tree_now(tree) - 2 * SECOND;
	assert_false(version_needs_recheck(node));
	version_note_read(node);
	assert_int_equal(node->record.needs_recheck, 0);
}

static void a_racy_read_is_saved_and_falls_due_after_the_ttl(void **state)
{
	struct node *node = see_just_now("a", racy_file());
	struct meta_node saved;

	assert_false(version_recheck_is_due(node));
	version_note_read(node);
	assert_int_equal(meta_node_get(tree->meta, node->id, &saved), 0);
	assert_true(saved.needs_recheck > 0);
	assert_false(version_recheck_is_due(node));

	/* Neither a later read nor the version's age puts the recheck off. */
	node->record.known_since = tree_now(tree) - TTL;
	version_note_read(node);
	assert_int_equal(node->record.needs_recheck, saved.needs_recheck);
	assert_true(version_needs_recheck(node));
	node->record.needs_recheck -= TTL;
	assert_true(version_recheck_is_due(node));
}

static void without_a_ttl_only_a_forced_recheck_falls_due(void **state)
{
	struct node *node = see_just_now("a", racy_file());

	tree->ttl = FOREVER;
	version_note_read(node);
	node->record.needs_recheck -= TTL;
	assert_false(version_recheck_is_due(node));
	node->record.needs_recheck = RECHECK_DUE_NOW;
	assert_true(version_recheck_is_due(node));
}

static void a_recheck_lasts_as_long_as_its_version(void **state)
{
	struct stat file = racy_file();

	version_note_read(see_just_now("a", file));
	assert_true(see("a", &file)->record.needs_recheck > 0);
	file.st_size++;
	assert_int_equal(see("a", &file)->record.needs_recheck, 0);
}

static void on_smb_the_identity_tells_a_replacement(void **state)
{
	const uint64_t numbered = IDENTITY_KNOWN | IDENTITY_SERVER_INODE;
	struct stat file = old_file();

	tree->stable_inodes = false;
	identity_set(&file, numbered);

	struct node *node = see("a", &file);
	struct meta_node saved;

	assert_int_equal(meta_node_get(tree->meta, node->id, &saved), 0);
	assert_true(version_is_current(node, &saved.attributes));
	assert_int_equal(identity_of(&saved.attributes), numbered);
	identity_set(&file, numbered | (SECOND & IDENTITY_BIRTH));
	assert_false(version_is_current(node, &file));
	identity_set(&file, numbered);
	file.st_ino++;
	assert_false(version_is_current(node, &file));
	identity_set(&file, IDENTITY_KNOWN);
	assert_true(version_is_current(node, &file));
}

static void records_without_an_identity_stay_valid(void **state)
{
	struct stat file = old_file();
	struct version with_inode = version_of(tree, &file);

	tree->stable_inodes = false;

	struct version without = version_of(tree, &file);
	struct node *node = see("a", &file);

	assert_true(version_equal(&with_inode, &without));
	identity_set(&file, IDENTITY_KNOWN | IDENTITY_SERVER_INODE | (SECOND & IDENTITY_BIRTH));
	assert_true(version_is_current(node, &file));
	file.st_ino++;
	assert_false(version_is_current(node, &file));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		tree_test(the_same_stat_is_the_same_version),
		tree_test(a_nanosecond_of_mtime_means_other_bytes),
		tree_test(a_new_ctime_is_a_new_version_of_the_same_bytes),
		tree_test(only_the_same_file_can_grow),
		tree_test(inode_numbers_count_only_where_they_last),
		tree_test(on_smb_the_identity_tells_a_replacement),
		tree_test(records_without_an_identity_stay_valid),
		tree_test(a_version_is_coarse_if_both_times_are_whole_seconds),
		tree_test(only_a_recent_coarse_mtime_is_racy),
		tree_test(a_version_that_has_lasted_needs_no_recheck),
		tree_test(a_racy_read_is_saved_and_falls_due_after_the_ttl),
		tree_test(without_a_ttl_only_a_forced_recheck_falls_due),
		tree_test(a_recheck_lasts_as_long_as_its_version),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
