/* Recognising how the backing filesystem reads and stats. */
#include "traits.h"

#include <string.h>

#include <larder/base/clock.h>

/* A busy machine can make a quick answer look slow, so no measurement counts for ever. */
#define READ_TEST_LIFE (60 * SECOND)
#define STAT_TEST_LIFE (600 * SECOND)
/* A compressed file looks sparse too, and proves nothing about the next one. */
#define HOLE_TEST_LIFE (60 * SECOND)

/* With shorter round trips than this, reading in order loses little. */
#define SLOW_READ MILLISECOND
/* sshfs reads one request ahead, so every other tiny read is quick even there. */
#define QUICK_READS_TO_PASS 3
#define SLOW_READS_TO_FAIL  12

#define SLOW_STAT	   (MILLISECOND / 2)
#define SLOW_STATS_TO_STOP 3

bool traits_type_is_fuse(const char *type)
{
	return strcmp(type, "fuse") == 0 || strncmp(type, "fuse.", 5) == 0;
}

void traits_init(struct traits *traits, const char *type)
{
	bool is_s3fs = strcmp(type, "fuse.s3fs") == 0;

	if (!traits_type_is_fuse(type) || strcmp(type, "fuse.sshfs") == 0)
		traits->style = READS_BY_OFFSET;
	else if (is_s3fs || strcmp(type, "fuse.rclone") == 0)
		traits->style = READS_IN_ORDER;
	else
		traits->style = READS_UNKNOWN;
	traits->lookups_reach_server = is_s3fs || traits->style == READS_BY_OFFSET;
	traits->calls_are_long = traits->style == READS_IN_ORDER;
	/* The type nfs stands for versions 2 and 3. */
	traits->knows_no_holes = traits->style == READS_IN_ORDER ||
				 strcmp(type, "fuse.sshfs") == 0 || strcmp(type, "nfs") == 0;
}

bool traits_reads_in_order(const struct traits *traits)
{
	if (traits->style == READS_UNKNOWN)
		return clock_monotonic() >= traits->parallel_until;
	return traits->style == READS_IN_ORDER;
}

struct read_test traits_begin_read_test(struct traits *traits)
{
	int64_t now = clock_monotonic();
	int_least64_t due = traits->next_read_test;

	return (struct read_test){ .running = traits->style == READS_UNKNOWN && now >= due &&
					      atomic_compare_exchange_strong(
						      &traits->next_read_test, &due,
						      now + READ_TEST_LIFE) };
}

void traits_note_test_read(struct traits *traits, struct read_test *test, int64_t duration)
{
	bool slow = duration >= SLOW_READ;

	test->slow += slow;
	test->quick_in_a_row = slow ? 0 : test->quick_in_a_row + 1;
	if (test->slow == SLOW_READS_TO_FAIL)
		traits->parallel_until = traits->next_read_test;
	test->running =
		test->slow < SLOW_READS_TO_FAIL && test->quick_in_a_row < QUICK_READS_TO_PASS;
}

bool traits_stats_are_costly(const struct traits *traits)
{
	return clock_monotonic() < traits->costly_stats_until;
}

void traits_note_stat(struct traits *traits, unsigned *slow_in_a_row, int64_t duration)
{
	*slow_in_a_row = duration >= SLOW_STAT ? *slow_in_a_row + 1 : 0;
	if (*slow_in_a_row >= SLOW_STATS_TO_STOP && traits_reads_in_order(traits))
		traits->costly_stats_until = clock_monotonic() + STAT_TEST_LIFE;
}

bool traits_may_find_holes(const struct traits *traits)
{
	return !traits->knows_no_holes &&
	       (traits->has_shown_hole || clock_monotonic() >= traits->no_holes_until);
}

bool traits_hole_test_is_due(const struct traits *traits)
{
	return !traits->has_shown_hole;
}

void traits_note_hole_test(struct traits *traits, bool found)
{
	if (found)
		traits->has_shown_hole = true;
	else
		traits->no_holes_until = clock_monotonic() + HOLE_TEST_LIFE;
}
