/* Listing a directory, with the attributes that come cheaply along. */
#include "private.h"

#include <dirent.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/*
 * Right after a listing, sshfs and NFS answer stat from their caches. Where each one costs a round
 * trip instead, they soon overrun this allowance, and are left until someone asks. An object store
 * charges for each, so there a few slow ones end the attempt.
 */
#define STAT_ALLOWANCE	    (100 * MILLISECOND)
#define STAT_ALLOWANCE_EACH MILLISECOND

static bool is_prefixed_hex(const char *name, const char *prefix, size_t digits)
{
	size_t length = strlen(prefix);

	return strncmp(name, prefix, length) == 0 && strlen(name + length) == digits &&
	       strspn(name + length, "0123456789abcdef") == digits;
}

/* FUSE and NFS keep a file that is unlinked while open under such a name until it is closed. */
static bool is_unlisted(const struct backing *backing, const char *name)
{
	if (strcmp(name, ".") == 0 || strcmp(name, "..") == 0)
		return true;
	return backing->remote &&
	       (is_prefixed_hex(name, ".fuse_hidden", 16) || is_prefixed_hex(name, ".nfs", 24));
}

static int append(struct backing_listing *listing, size_t *capacity, const struct dirent *found)
{
	if (listing->count == *capacity) {
		size_t larger = MAX(*capacity * 2, 64);
		void *entries = reallocarray(listing->entries, larger, sizeof(*listing->entries));

		if (!entries)
			return -ENOMEM;
		listing->entries = entries;
		*capacity = larger;
	}

	char *name = strdup(found->d_name);

	if (!name)
		return -ENOMEM;
	listing->entries[listing->count++] =
		(struct backing_dirent){ .name = name,
					 .attributes.st_mode = DTTOIF(found->d_type) };
	return 0;
}

static int read_names(struct call *call, DIR *directory)
{
	size_t capacity = 0;
	int error = 0;

	while (!error) {
		errno = 0;
		const struct dirent *found = readdir(directory);

		if (!found)
			return -errno;
		if (is_unlisted(call->backing, found->d_name))
			continue;
		call->may_be_too_big = call->listing.count == call->count;
		if (call->may_be_too_big)
			return -E2BIG;
		error = append(&call->listing, &capacity, found);
		if (!error)
			error = call_progress(call);
	}
	return error;
}

static int read_attributes(struct call *call, int directory)
{
	struct traits *traits = &call->backing->traits;
	int64_t deadline = clock_monotonic() + STAT_ALLOWANCE;
	unsigned slow_in_a_row = 0;
	int error = 0;

	for (size_t i = 0; i < call->listing.count && !error; i++) {
		struct backing_dirent *entry = &call->listing.entries[i];
		int64_t start = clock_monotonic();

		if ((start > deadline || traits_stats_are_costly(traits)) &&
		    entry->attributes.st_mode)
			continue;
		deadline += STAT_ALLOWANCE_EACH;
		error = attributes_read(call->backing, directory, entry->name, 0,
					&entry->attributes);
		entry->has_attributes = !error;
		traits_note_stat(traits, &slow_in_a_row, clock_monotonic() - start);
		if (!health_is_outage(error))
			error = call_progress(call);
	}
	return error;
}

static void note_canary(const struct call *call)
{
	for (size_t i = 0; i < call->listing.count; i++) {
		const struct backing_dirent *entry = &call->listing.entries[i];

		if (S_ISREG(entry->attributes.st_mode) &&
		    (entry->attributes.st_size || !entry->has_attributes)) {
			canary_note(call->backing, call->path, entry->name);
			return;
		}
	}
}

static int compare_names(const void *a, const void *b)
{
	return strcmp(((const struct backing_dirent *)a)->name,
		      ((const struct backing_dirent *)b)->name);
}

static ssize_t run_list(struct call *call)
{
	struct backing_listing *listing = &call->listing;
	int fd = resolve_path(call->backing, call->path, O_RDONLY | O_DIRECTORY);

	if (fd < 0)
		return fd;

	DIR *directory = fdopendir(fd);

	if (!directory) {
		int error = -errno;

		close(fd);
		return error;
	}

	int error = read_names(call, directory);

	if (!error)
		error = read_attributes(call, fd);
	closedir(directory);
	note_canary(call);
	if (!error && listing->count)
		qsort(listing->entries, listing->count, sizeof(*listing->entries), compare_names);
	return error;
}

int backing_list(struct backing *backing, const char *path, size_t limit,
		 struct backing_listing *listing)
{
	struct call *call =
		call_create(backing, &(struct backing_target){ .path = path }, run_list);

	if (!call)
		return -ENOMEM;
	call->count = limit;
	call->may_run_long =
		true; /* sshfs reads a whole directory before it gives the first name */

	int error = (int)call_run(call);

	if (!error) {
		*listing = call->listing;
		call->listing = (struct backing_listing){ 0 };
	}
	call_put(call);
	return error;
}

void backing_listing_finish(struct backing_listing *listing)
{
	for (size_t i = 0; i < listing->count; i++)
		free((void *)listing->entries[i].name);
	free(listing->entries);
	*listing = (struct backing_listing){ 0 };
}

bool backing_listing_has(const struct backing_listing *listing, const char *name)
{
	const struct backing_dirent wanted = { .name = name };

	return listing->count && bsearch(&wanted, listing->entries, listing->count,
					 sizeof(*listing->entries), compare_names);
}
