#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <larder/base/spellings.h>

static void names_match_if_only_their_case_differs(void **state)
{
	assert_true(spellings_match("Readme", "README"));
	assert_true(spellings_match("Été", "éTÉ"));
	assert_true(spellings_match("ΟΔΟΣ", "οδος"));
	assert_true(spellings_match("a\xff\xc3", "A\xff\xc3"));
	assert_false(spellings_match("Readme", "READM"));
	assert_false(spellings_match("été", "ete"));
	assert_false(spellings_match("\xc9", "\xe9"));
}

static void one_letter_is_varied_and_ascii_goes_first(void **state)
{
	static const char *const pairs[][2] = {
		{ "file1", "filE1" }, { "été", "éTé" }, { "дом", "доМ" },
		{ "ⓐ", "Ⓐ" },	      { "𐐀", "𐐨" },
	};
	char varied[SPELLING_SIZE];

	for (size_t i = 0; i < sizeof(pairs) / sizeof(*pairs); i++) {
		assert_true(spelling_vary(pairs[i][0], varied));
		assert_string_equal(varied, pairs[i][1]);
	}
	assert_false(spelling_vary("2020-名\xe9", varied));
}

static void the_index_finds_other_spellings_in_one_directory(void **state)
{
	struct table index;

	assert_int_equal(table_init(&index), 0);
	assert_int_equal(spellings_add(&index, 1, "Readme"), 0);
	assert_int_equal(spellings_add(&index, 1, "Readme"), 0);
	assert_int_equal(spellings_add(&index, 2, "other"), 0);
	assert_string_equal(spellings_find_other(&index, 1, "README")->text, "Readme");
	assert_null(spellings_find_other(&index, 1, "Readme"));
	assert_null(spellings_find_other(&index, 2, "README"));
	spellings_remove(&index, 1, "Readme");
	assert_null(spellings_find_other(&index, 1, "README"));
	spellings_clear(&index);
	assert_int_equal(index.count, 0);
	table_finish(&index);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(names_match_if_only_their_case_differs),
		cmocka_unit_test(one_letter_is_varied_and_ascii_goes_first),
		cmocka_unit_test(the_index_finds_other_spellings_in_one_directory),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
