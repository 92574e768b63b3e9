/* The database's read-ahead must never change what a read returns. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include <larder/meta/meta.h>

#define IDS 400

static char path[] = "/tmp/larder-window-XXXXXX";
static struct meta *meta;
static uint64_t stored[IDS]; /* the number in each id's records; 0 if it has none */

static int open_meta(void **state)
{
	struct problem problem;

	return mkdtemp(path) ? meta_open(path, META_AFTER_CLEAN_STOP, &meta, &problem) : -1;
}

static int close_meta(void **state)
{
	return meta_close(meta) || meta_erase(path) || rmdir(path);
}

/* Names of many lengths, some of which begin with others, in the order of their ids. */
static const char *name_of(unsigned id)
{
	static char name[256];

	snprintf(name, sizeof(name), "%04u%*s", id / 2, (int)(id % 2 * id % 250), "");
	return name;
}

static void store(unsigned id, uint64_t number)
{
	const struct meta_node node = { .accesses = number };

	stored[id] = number;
	if (number) {
		meta_node_put(meta, id, &node);
		meta_entry_put(meta, META_ROOT_ID, name_of(id),
			       &(struct meta_entry){ .id = number });
	} else {
		meta_node_delete(meta, id, &node);
		meta_entry_delete(meta, META_ROOT_ID, name_of(id));
	}
}

static void check(unsigned id)
{
	struct meta_node node = { .accesses = 0 };
	struct meta_entry entry = { .id = 0 };
	int expected = stored[id] ? 0 : -ENOENT;

	assert_int_equal(meta_node_get(meta, id, &node), expected);
	assert_int_equal(meta_entry_get(meta, META_ROOT_ID, name_of(id), &entry), expected);
	assert_int_equal(node.accesses, stored[id]);
	assert_int_equal(entry.id, stored[id]);
}

static void walks_see_every_write(void **state)
{
	unsigned seed = 1;

	for (unsigned id = 0; id < IDS; id++)
		store(id, id % 7 ? id : 0);
	for (unsigned id = IDS / 2; id < IDS / 2 + 100; id++)
		store(id, 0);
	for (unsigned walk = 0; walk < 20; walk++) {
		for (unsigned id = 0; id < IDS; id++) {
			if (walk && rand_r(&seed) % 25 == 0)
				store((id + rand_r(&seed) % 4) % IDS, rand_r(&seed) % 3);
			check(id);
		}
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = { cmocka_unit_test(walks_see_every_write) };

	return cmocka_run_group_tests(tests, open_meta, close_meta);
}
