#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/base/escape.h>
#include <larder/base/log.h>
#include <larder/base/nearest.h>
#include <larder/base/path.h>

static const char *escaped(const char *bytes)
{
	static char text[256];

	return escape_text(text, sizeof(text), bytes);
}

static void names_become_harmless_text(void **state)
{
	assert_string_equal(escaped("caf\u00e9 \U0001f35e"), "caf\u00e9 \U0001f35e");
	assert_string_equal(escaped("a\nb\033[2J\\"), "a\\x0ab\\x1b[2J\\\\");
	assert_string_equal(escaped("\xff\xc3"), "\\xff\\xc3");
	assert_string_equal(escaped("\xc0\xaf"), "\\xc0\\xaf");		 /* overlong */
	assert_string_equal(escaped("\xed\xa0\x80"), "\\xed\\xa0\\x80"); /* a surrogate */
	assert_string_equal(escaped("\xc2\x9b"), "\\xc2\\x9b"); /* starts a control sequence */
}

static void escaping_never_cuts_a_character(void **state)
{
	char text[5];

	assert_string_equal(escape_text(text, sizeof(text), "abc\u00e9"), "abc");
	assert_string_equal(escape_text(text, sizeof(text), "a\n"), "a");
	assert_string_equal(escape_text(text, 1, "a"), "");
}

static void escaping_can_be_undone(void **state)
{
	static const char name[] = "a\n\\x41\\\xff\u00e9\\";
	char text[ESCAPED_SIZE(sizeof(name))];

	assert_string_equal(escape_undo(escape_text(text, sizeof(text), name)), name);
}

static void nearest_names(void **state)
{
	static const char *const names[] = { "dir", "size", "high_watermark", "ttl", NULL };

	assert_string_equal(nearest_name("szie", names), "size");
	assert_string_equal(nearest_name("TLL", names), "ttl");
	assert_string_equal(nearest_name("high", names), "high_watermark");
	assert_string_equal(nearest_name("directory", names), "dir");
}

static void paths(void **state)
{
	char path[PATH_MAX], long_name[PATH_MAX] = "";

	assert_true(path_is_within("/a/b", "/a"));
	assert_true(path_is_within("/a", "/a"));
	assert_true(path_is_within("/a", "/"));
	assert_false(path_is_within("/ab", "/a"));
	assert_false(path_is_within("/", "/a"));

	assert_int_equal(path_join(path, "/", "a"), 0);
	assert_string_equal(path, "/a");
	path_to_parent(path);
	assert_string_equal(path, "/");
	memset(long_name, 'x', PATH_MAX - 2);
	assert_int_equal(path_join(path, "/a", long_name), -ENAMETOOLONG);

	assert_int_equal(setenv("HOME", "/home/someone", 1), 0);
	assert_int_equal(path_expand_home(path, "~/cache"), 0);
	assert_string_equal(path, "/home/someone/cache");
	assert_int_equal(path_expand_home(path, "~no such user/cache"), -ENOENT);
}

static void a_flood_of_messages_is_cut(void **state)
{
	int saved = dup(STDERR_FILENO), lines = 0;
	FILE *captured = tmpfile();
	char line[256];

	assert_non_null(captured);
	dup2(fileno(captured), STDERR_FILENO);
	for (int i = 0; i < 100000; i++)
		log_warning("about %s", "a\nname");
	dup2(saved, STDERR_FILENO);
	close(saved);

	rewind(captured);
	assert_non_null(fgets(line, sizeof(line), captured));
	assert_string_equal(line, "larder: warning: about a\\x0aname\n");
	while (fgets(line, sizeof(line), captured))
		lines++;
	fclose(captured);
	assert_in_range(lines, 99, 500);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(names_become_harmless_text),
		cmocka_unit_test(escaping_never_cuts_a_character),
		cmocka_unit_test(escaping_can_be_undone),
		cmocka_unit_test(nearest_names),
		cmocka_unit_test(paths),
		cmocka_unit_test(a_flood_of_messages_is_cut),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
