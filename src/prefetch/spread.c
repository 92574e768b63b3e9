/*
 * Telling a shuffled scan of a tree from a program that merely reads many of the tree's files, as a
 * compiler does. A shuffle gives each directory its share of the reads; a program has favourites.
 * The test is Pearson's chi-squared, with each term damped so that no small directory decides it.
 */
#include "private.h"

#include <stdlib.h>

#define MAX_DIRECTORIES 65536
/* An even spread exceeds this multiple of the statistic's mean, plus the slack, very rarely. */
#define TOLERANCE 1.5
#define SLACK	  10

/* The directories of a tree, in breadth-first order. */
struct census {
	struct census_row {
		struct node *directory; /* with a reference */
		double files;		/* an estimate, if the directory was never listed */
	} * rows;
	size_t count, capacity;
	double files;
};

static int add_row(struct census *census, struct node *directory)
{
	if (census->count == MAX_DIRECTORIES)
		return -E2BIG;
	if (census->count == census->capacity) {
		size_t larger = MAX(2 * census->capacity, 64);
		void *rows = reallocarray(census->rows, larger, sizeof(*census->rows));

		if (!rows)
			return -ENOMEM;
		census->rows = rows;
		census->capacity = larger;
	}
	census->rows[census->count++] = (struct census_row){ .directory = node_get(directory) };
	return 0;
}

/* Counts the files of one row, and adds a row for each of its subdirectories. Waits. */
static int count_row(struct census *census, size_t index)
{
	struct node *directory = census->rows[index].directory;
	struct snapshot snapshot = { 0 };
	int error = snapshot_recall(&snapshot, directory);
	double files = 0;

	for (size_t i = 0; !error && i < snapshot.count; i++) {
		const struct snapshot_entry *entry = &snapshot.entries[i];
		struct node *child = NULL;

		files += S_ISREG(entry->type);
		if (S_ISDIR(entry->type) && resolve_child(directory, entry->name, &child) == 0)
			error = add_row(census, child);
		node_put(child);
	}
	snapshot_finish(&snapshot);
	census->rows[index].files = files;
	census->files += files;
	return error;
}

/*
 * A directory that was never listed is taken to be like the listed ones that have been read from.
 * One through which reads have only passed is taken to hold no files.
 */
static void estimate_unlisted(struct census *census)
{
	struct census_row *end = census->rows + census->count;
	double files = 0, listed = 0;

	for (const struct census_row *row = census->rows; row < end; row++) {
		if (node_was_listed(row->directory) && node_scan_counts(row->directory)->own.cold) {
			files += row->files;
			listed++;
		}
	}
	for (struct census_row *row = census->rows; row < end; row++) {
		const struct scan_counts *counts = node_scan_counts(row->directory);
		double estimate =
			listed ? files / listed : (double)relist_expected_entries(row->directory);

		if (node_was_listed(row->directory) || (counts->below.cold && !counts->own.cold) ||
		    estimate < row->files)
			continue;
		census->files += estimate - row->files;
		row->files = estimate;
	}
}

static int take_census(struct census *census, struct node *top, double max_files)
{
	int error = add_row(census, top);

	for (size_t i = 0; !error && i < census->count; i++) {
		if (census->files + node_child_count(census->rows[i].directory) > max_files ||
		    (double)census->count > max_files)
			return -E2BIG;
		error = count_row(census, i);
	}
	estimate_unlisted(census);
	return !error && census->files > max_files ? -E2BIG : error;
}

static bool is_even(const struct census *census)
{
	const struct census_row *end = census->rows + census->count;
	double reads = 0, statistic = 0, mean = 0;

	for (const struct census_row *row = census->rows; row < end; row++)
		reads += node_scan_counts(row->directory)->own.cold;
	for (const struct census_row *row = census->rows; row < end; row++) {
		double expected = reads * row->files / MAX(census->files, 1);
		double excess = node_scan_counts(row->directory)->own.cold - expected;

		statistic += excess * excess / (expected + 1);
		mean += expected / (expected + 1);
	}
	return statistic <= TOLERANCE * mean + SLACK;
}

enum spread spread_judge(struct prefetch *prefetch, struct node *top, double max_files)
{
	struct census census = { 0 };
	bool even = take_census(&census, top, max_files) == 0 && is_even(&census);
	bool listed = true;

	assert_locked(tree_lock(prefetch->tree));
	for (size_t i = 0; i < census.count; i++) {
		struct node *directory = census.rows[i].directory;

		listed &= node_was_listed(directory);
		if (even)
			tasks_add_listing(prefetch, directory);
		node_put(directory);
	}
	free(census.rows);
	if (!even)
		return SPREAD_UNEVEN;
	return listed ? SPREAD_EVEN : SPREAD_UNLISTED;
}
