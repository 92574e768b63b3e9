#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <limits.h>
#include <string.h>

#include <larder/base/glob.h>

static bool matches(const char *list, const char *path)
{
	assert_null(glob_fault(list));
	return glob_matches(list, path);
}

static void a_glob_without_a_slash_matches_at_any_depth(void **state)
{
	assert_true(matches("*.iso", "a.iso"));
	assert_true(matches("*.iso", "/images/.old/a.iso"));
	assert_false(matches("*.iso", "a.iso.txt"));
	assert_false(matches("*.iso", "a.ISO"));
	assert_false(matches("log", "blog"));
}

static void a_slash_ties_a_glob_to_the_root(void **state)
{
	assert_true(matches("/a.txt", "a.txt"));
	assert_true(matches("./a.txt", "/a.txt"));
	assert_false(matches("/a.txt", "b/a.txt"));
	assert_true(matches("b/*.txt", "b/a.txt"));
	assert_false(matches("b/*.txt", "c/b/a.txt"));
	assert_false(matches("b/*.txt", "b/c/a.txt"));
}

static void a_directory_covers_what_is_in_it(void **state)
{
	assert_true(matches("/data", "data/a/b"));
	assert_false(matches("/data", "database/a"));
	assert_true(matches("build/", "src/build/a.o"));
	assert_false(matches("build/", "src/build"));
	assert_true(matches("/", "a/b"));
}

static void two_stars_cross_directories(void **state)
{
	assert_true(matches("a/**", "a/b/c"));
	assert_false(matches("a/**", "ab/c"));
	assert_true(matches("a/**/z", "a/z"));
	assert_true(matches("a/**/z", "a/b/c/z"));
	assert_false(matches("a/**/z", "a/bz"));
	assert_true(matches("**/z", "z"));
	assert_true(matches("a/**.c", "a/b/c.c"));
	assert_false(matches("/a**/z", "az"));
}

static void single_characters(void **state)
{
	assert_true(matches("caf?", "caf\u00e9"));
	assert_false(matches("caf*??", "caf\u00e9"));
	assert_true(matches("a?b", "a\377b"));
	assert_false(matches("/a?b", "a/b"));
	assert_true(matches("[a-c\u00e0-\u00ff]1", "\u00e91"));
	assert_false(matches("[!a-c]1", "b1"));
	assert_true(matches("[],-]", ","));
	assert_true(matches("a\\*\\,\\ ", "a*, "));
	assert_false(matches("a\\*", "ab"));
}

static void lists_and_choices(void **state)
{
	assert_true(matches("*.a , My Files/** ,", "My Files/x"));
	assert_true(matches("*.a , My Files/** ,", "x.a"));
	assert_false(matches("", "x"));
	assert_true(matches("*.{jpg,png}, x", "a/b.png"));
	assert_false(matches("*.{jpg,png}, x", "png"));
	assert_true(matches("/{a,b/c}/**/{,x}y", "b/c/y"));
}

static void faults_are_named(void **state)
{
	assert_non_null(strstr(glob_fault("a[b"), "'['"));
	assert_non_null(strstr(glob_fault("a[]"), "'['"));
	assert_non_null(strstr(glob_fault("*.{a,b"), "'{'"));
	assert_non_null(strstr(glob_fault("{a,{b,c}}"), "nested"));
}

/* A matcher that backtracks would never finish. */
static void long_paths_and_many_stars(void **state)
{
	char path[PATH_MAX + 1] = "";

	memset(path, 'a', PATH_MAX - 1);
	assert_false(matches("*a**a*a**a*a**a*a**a*a**a*a**a*b", path));
	assert_true(matches("*a", path));
	path[PATH_MAX - 1] = 'a';
	assert_false(matches("*a", path));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_glob_without_a_slash_matches_at_any_depth),
		cmocka_unit_test(a_slash_ties_a_glob_to_the_root),
		cmocka_unit_test(a_directory_covers_what_is_in_it),
		cmocka_unit_test(two_stars_cross_directories),
		cmocka_unit_test(single_characters),
		cmocka_unit_test(lists_and_choices),
		cmocka_unit_test(faults_are_named),
		cmocka_unit_test(long_paths_and_many_stars),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
