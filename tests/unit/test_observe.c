#include "tree_fixture.h"

#include <larder/tree/internal/change.h>
#include <larder/tree/internal/entry.h>
#include <larder/tree/internal/fresh.h>

static struct stat rewritten(struct stat file)
{
	file.st_mtim.tv_sec++;
	file.st_ctim.tv_sec++;
	return file;
}

static struct node *see_listed(const char *name, const struct stat *found, bool type_only)
{
	return answer(name, (struct stat_result){ found, tree_now(tree), true, type_only });
}

static void change(struct node *node, enum change kind)
{
	change_begin(node);
	change_end(node, kind, 0);
}

/* Opens the file "real" for reading. The teardown closes the handle. */
static struct node *open_real(struct handle **handle)
{
	struct opening opening = { .flags = O_RDONLY };
	struct node *node = NULL;

	assert_int_equal(lookup_resolve(tree->root, "real", &node), 0);
	assert_int_equal(unlocked(tree, node_open(hold(node), &opening)), 0);
	*handle = opening.handle;
	return node;
}

static void assert_reads_first_version(struct handle *handle)
{
	char bytes[64] = "";

	assert_int_equal(unlocked(tree, handle_read(handle, bytes, sizeof(bytes) - 1, 0)),
			 strlen(REAL_BYTES));
	assert_string_equal(bytes, REAL_BYTES);
}

static void an_unchanged_file_keeps_its_node_and_is_fresh_again(void **state)
{
	struct stat file = old_file();
	struct node *node = see("a", &file);

	node_mark(node, META_NODE_EXPIRED);
	assert_int_equal(fresh_attributes_life(node), 0);
	assert_ptr_equal(see("a", &file), node);
	assert_true(fresh_attributes_life(node) > 0);
}

static void an_older_answer_never_overrules_a_newer_one(void **state)
{
	struct stat before = old_file(), after = rewritten(before);
	int64_t early = tree_now(tree);
	struct node *node = see("a", &after);

	assert_ptr_equal(answer("a", (struct stat_result){ &before, .asked = early }), node);
	assert_ptr_equal(answer("a", (struct stat_result){ .asked = early }), node);
	observe_node(node, &before, early);
	assert_true(node_is_current(node));
	assert_int_equal(node->record.attributes.st_mtim.tv_sec, after.st_mtim.tv_sec);

	assert_null(see("gone", NULL));
	assert_null(answer("gone", (struct stat_result){ &before, .asked = early }));
}

static void our_own_write_is_adopted_once(void **state)
{
	struct stat file = old_file();
	struct node *node = see("a", &file);

	change(node, CHANGE_CONTENT);
	file = rewritten(file);
	assert_ptr_equal(see("a", &file), node);
	assert_int_equal(node->record.attributes.st_mtim.tv_sec, file.st_mtim.tv_sec);
	file = rewritten(file);
	assert_ptr_not_equal(see("a", &file), node);
}

static void our_own_chmod_explains_a_ctime_but_no_mtime(void **state)
{
	struct stat file = old_file();
	struct node *node = see("a", &file);

	change(node, CHANGE_METADATA);
	file.st_ctim.tv_sec++;
	assert_ptr_equal(see("a", &file), node);
	change(node, CHANGE_METADATA);
	file = rewritten(file);
	assert_ptr_not_equal(see("a", &file), node);
}

static void our_own_write_explains_no_other_inode(void **state)
{
	struct stat file = old_file();
	struct node *node = see("a", &file);

	change(node, CHANGE_CONTENT);
	file.st_ino++;
	assert_int_not_equal(see("a", &file)->id, node->id);
	assert_false(node_is_current(node));
}

static void answers_are_ignored_during_our_own_change(void **state)
{
	struct stat before = old_file(), during = rewritten(before);
	struct node *node = see("a", &before);

	change_begin(node);

	struct node *seen = see("a", &during);

	observe_node(node, &during, tree_now(tree));
	change_end(node, CHANGE_CONTENT, -EINTR);
	assert_ptr_equal(seen, node);
	assert_true(node_is_current(node));
	assert_int_equal(node->record.attributes.st_mtim.tv_sec, before.st_mtim.tv_sec);
}

static void an_outside_change_retires_the_node_and_keeps_the_id(void **state)
{
	struct stat before = old_file(), after = rewritten(before);
	struct node *old = see("a", &before);

	assert_int_equal(name_attach(tree->root, "a", old), 0);

	struct node *successor = see("a", &after);

	assert_int_equal(old->standing, NODE_RETIRED);
	assert_null(node_name(old));
	assert_ptr_not_equal(successor, old);
	assert_ptr_equal(node_find(tree, old->id), successor);
}

static void an_open_handle_keeps_the_retired_node_and_its_bytes(void **state)
{
	struct handle *handle;
	struct node *old = open_real(&handle);
	struct opening again = { .flags = O_RDONLY };
	struct stat after;

	assert_int_equal(content_fetch(old, false), 0);
	write_file(fixture.real, "another and longer version");
	assert_int_equal(stat(fixture.real, &after), 0);

	struct node *successor = see("real", &after);

	assert_int_equal(old->standing, NODE_RETIRED);
	assert_int_equal(node_size(old), strlen(REAL_BYTES));
	assert_int_equal(node_size(successor), after.st_size);
	assert_int_equal(node_copy_state(successor), COPY_ABSENT);
	assert_reads_first_version(handle);
	assert_int_equal(unlocked(tree, node_open(old, &again)), -ESTALE);
}

static void a_file_fetched_in_parts_goes_live_when_rewritten(void **state)
{
	struct handle *handle;
	struct node *node = open_real(&handle);
	struct stat after = rewritten(node->record.attributes);
	char byte;

	node->content->unconfirmed = true;
	see("real", &after);
	assert_true(handle_is_live(handle));
	assert_false(copy_status(node->content->copy).complete);
	assert_int_equal(unlocked(tree, handle_read(handle, &byte, 1, 0)), 1);
}

static void a_file_fetched_in_parts_stays_readable_when_replaced(void **state)
{
	struct handle *handle;
	struct node *node = open_real(&handle);
	struct stat after = rewritten(node->record.attributes);

	node->content->unconfirmed = true;
	after.st_ino++;
	assert_ptr_not_equal(see("real", &after), node);
	assert_reads_first_version(handle);
}

static void a_directory_changes_in_place(void **state)
{
	struct stat directory = old_file();

	directory.st_mode = S_IFDIR | 0755;

	struct node *node = see("d", &directory);

	directory = rewritten(directory);
	assert_ptr_equal(see("d", &directory), node);
	assert_int_equal(node->record.attributes.st_mtim.tv_sec, directory.st_mtim.tv_sec);
}

static void another_type_is_another_id(void **state)
{
	struct stat found = old_file();
	struct node *file = see("a", &found);

	found.st_mode = S_IFDIR | 0755;

	struct node *directory = see("a", &found);

	assert_int_equal(node_type(directory), S_IFDIR);
	assert_int_not_equal(directory->id, file->id);
	assert_true(tree_id_is_gone(tree, file->id));
}

static void a_stat_records_absence_and_a_listing_deletes_the_entry(void **state)
{
	struct stat file = old_file();
	struct node *a = see("a", &file), *b = see("b", &file);
	struct meta_entry entry;

	assert_null(see("a", NULL));
	assert_int_equal(entry_get(tree->root, "a", &entry), 0);
	assert_int_equal(entry.id, 0);
	assert_true(tree_id_is_gone(tree, a->id));
	assert_null(see_listed("b", NULL, false));
	assert_int_equal(entry_get(tree->root, "b", &entry), -ENOENT);
	assert_int_equal(b->standing, NODE_RETIRED);
}

static void a_claimed_name_takes_no_answer(void **state)
{
	struct stat file = old_file();
	struct node *node = see("a", &file), *seen;
	struct stat_result absent = { .asked = tree_now(tree) };
	struct claim claim;

	claim_take(&claim, tree->root, "a");

	int error = observe_name(tree->root, "a", &absent, &seen);
	struct node *other = see("b", &file);

	claim_release(&claim);
	assert_int_equal(error, -EAGAIN);
	assert_non_null(other);
	assert_true(node_is_current(node));
	assert_null(answer("a", absent));
}

static void a_name_distrusted_meanwhile_must_be_asked_again(void **state)
{
	struct stat file = old_file();
	struct node *node = see("a", &file), *seen;
	struct stat_result early = { &file, .asked = tree_now(tree) };

	entry_distrust(tree->root, "a", META_ENTRY_UNSURE);
	assert_int_equal(observe_name(tree->root, "a", &early, &seen), -EAGAIN);
	assert_int_not_equal(see("a", &file)->id, node->id);
}

static void hard_links_share_a_node_until_one_is_replaced(void **state)
{
	struct stat link = old_file(), other = old_file();

	link.st_nlink = 2;
	other.st_ino++;

	struct node *node = see("a", &link);

	assert_ptr_equal(see("b", &link), node);
	assert_int_equal(node->record.entries, 2);
	assert_int_not_equal(see("b", &other)->id, node->id);
	assert_int_equal(node->record.entries, 1);
	assert_true(node_is_current(node));
}

static void made_up_inode_numbers_link_only_equal_versions(void **state)
{
	struct stat link = old_file();

	tree->stable_inodes = false;
	link.st_nlink = 2;

	struct node *node = see("a", &link);

	assert_ptr_equal(see("b", &link), node);
	link = rewritten(link);
	assert_int_not_equal(see("c", &link)->id, node->id);
	assert_true(node_is_current(node));
}

static void a_type_only_entry_is_filled_in_and_erases_nothing(void **state)
{
	struct stat type = { .st_mode = S_IFREG }, file = old_file();
	struct node *node = see_listed("a", &type, true);

	assert_true(node_has_flag(node, META_NODE_TYPE_ONLY));
	assert_int_equal(fresh_attributes_life(node), 0);
	assert_ptr_equal(see("a", &file), node);
	assert_false(node_has_flag(node, META_NODE_TYPE_ONLY));
	assert_ptr_equal(see_listed("a", &type, true), node);
	assert_int_equal(node_size(node), file.st_size);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		tree_test(an_unchanged_file_keeps_its_node_and_is_fresh_again),
		tree_test(an_older_answer_never_overrules_a_newer_one),
		tree_test(our_own_write_is_adopted_once),
		tree_test(our_own_chmod_explains_a_ctime_but_no_mtime),
		tree_test(our_own_write_explains_no_other_inode),
		tree_test(answers_are_ignored_during_our_own_change),
		tree_test(an_outside_change_retires_the_node_and_keeps_the_id),
		tree_test(an_open_handle_keeps_the_retired_node_and_its_bytes),
		tree_test(a_file_fetched_in_parts_goes_live_when_rewritten),
		tree_test(a_file_fetched_in_parts_stays_readable_when_replaced),
		tree_test(a_directory_changes_in_place),
		tree_test(another_type_is_another_id),
		tree_test(a_stat_records_absence_and_a_listing_deletes_the_entry),
		tree_test(a_claimed_name_takes_no_answer),
		tree_test(a_name_distrusted_meanwhile_must_be_asked_again),
		tree_test(hard_links_share_a_node_until_one_is_replaced),
		tree_test(made_up_inode_numbers_link_only_equal_versions),
		tree_test(a_type_only_entry_is_filled_in_and_erases_nothing),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
