/*
 * How the backing filesystem behaves where filesystems differ in what a call costs. The type
 * settles this for the kernel's own filesystems and a few FUSE ones. Any other FUSE filesystem is
 * treated as an object store, which is never worse than using it directly, until it is measured to
 * be otherwise.
 *
 * Every function is safe on any thread and takes no lock.
 */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

enum read_style {
	READS_BY_OFFSET, /* each read is a request of its own, so parallel reads fill the link */
	READS_IN_ORDER,	 /* a descriptor is one download, which a jump starts anew */
	READS_UNKNOWN
};

/* The times are readings of clock_monotonic(). */
struct traits {
	/* Constant once the mount is identified. */
	enum read_style style;
	bool lookups_reach_server; /* a name never seen is not answered from a cache */
	bool calls_are_long;	   /* any call may wait for a whole listing, download or upload */
	bool knows_no_holes;

	atomic_int_least64_t next_read_test;	 /* for READS_UNKNOWN */
	atomic_int_least64_t parallel_until;	 /* for READS_UNKNOWN */
	atomic_int_least64_t costly_stats_until; /* see traits_note_stat() */
	atomic_int_least64_t no_holes_until;	 /* see traits_note_hole_test() */
	atomic_bool has_shown_hole;
};

bool traits_type_is_fuse(const char *type);
void traits_init(struct traits *traits, const char *type);
bool traits_reads_in_order(const struct traits *traits);

/*
 * A test for READS_UNKNOWN: a row of tiny reads in order. A download answers nearly all of them
 * from its buffer, whereas a filesystem that reads by offset waits for a round trip again and
 * again.
 */
struct read_test {
	bool running;
	unsigned slow;		 /* reads that took as long as a round trip */
	unsigned quick_in_a_row; /* the latest reads that did not */
};

/* The result is `running` if a test is due. The caller is about to read on in order. */
struct read_test traits_begin_read_test(struct traits *traits);
/* Takes the duration of one tiny read, and ends the test once the outcome is clear. */
void traits_note_test_read(struct traits *traits, struct read_test *test, int64_t duration);

/* Whether a stat of a name that was just listed is a request to the server. */
bool traits_stats_are_costly(const struct traits *traits);
/* Takes the duration of such a stat. `*slow_in_a_row` starts at 0 for each listing. */
void traits_note_stat(struct traits *traits, unsigned *slow_in_a_row, int64_t duration);

/* Whether lseek() may find the holes of a sparse file. */
bool traits_may_find_holes(const struct traits *traits);
/* Whether the mount has yet to show that lseek() finds holes. */
bool traits_hole_test_is_due(const struct traits *traits);
/* Takes whether a file that looked sparse had a hole. If not, none are looked for for a while. */
void traits_note_hole_test(struct traits *traits, bool found);
