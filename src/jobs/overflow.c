/* The second pass of a warm that cannot hold all of its files: fetches those that fit. */
#include "private.h"

#include <stdlib.h>
#include <string.h>

#define NAMED_MAX 5

/* The job's files. The first `held` are held against eviction, and the rest have yet to fit. */
struct overflow {
	struct job *job;
	struct pin_file *files, *scratch;
	size_t count, held;
};

/*
 * Moves the files that fit in `room` from among the rest to its front, and returns how many. Those
 * that are cached go first, so that warming again fetches nothing. Call without the tree lock.
 */
static size_t choose(struct overflow *overflow, uint64_t room)
{
	struct store *store = overflow->job->jobs->store;
	size_t next = overflow->held;

	for (int pass = 0; pass < 2; pass++) {
		size_t left = 0;

		for (size_t i = next; i < overflow->count; i++) {
			struct pin_file file = overflow->files[i];
			bool in_turn = pass || copy_bytes_of(store, file.id);
			uint64_t needed =
				in_turn ? pins_measure(store, &file, 1).needed : UINT64_MAX;

			if (needed <= room) {
				room -= needed;
				overflow->files[next++] = file;
			} else {
				overflow->scratch[left++] = file;
			}
		}
		memcpy(overflow->files + next, overflow->scratch, left * sizeof(*overflow->files));
	}
	return next - overflow->held;
}

/* Holds more files, and returns how many, or a negative errno. Call without the tree lock. */
static ssize_t hold_more(struct overflow *overflow)
{
	struct store *store = overflow->job->jobs->store;
	struct pin_room room = pins_measure(store, NULL, 0);
	size_t count = choose(overflow, room.limit - MIN(room.taken, room.limit));
	int error = pins_hold(store, overflow->files + overflow->held, count, &room);

	/* Another job has taken the room meanwhile. */
	if (error)
		return error == -ENOSPC ? 0 : error;
	overflow->held += count;
	return (ssize_t)count;
}

static int fetch_some(struct overflow *overflow, size_t first, size_t count, job_step *fetch)
{
	struct job *job = overflow->job;

	job->files = overflow->files + first;
	job->file_count = count;
	job->missing_bytes = job->request->done.bytes;
	for (const struct pin_file *file = job->files; file < job->files + count; file++)
		job->missing_bytes +=
			file->size - MIN(copy_bytes_of(job->jobs->store, file->id), file->size);

	int error = job_run(job, fetch);

	job->files = overflow->files;
	job->file_count = overflow->count;
	return error;
}

/* A file claims its whole size until it is complete, so its holes may leave room for more. */
static int fetch_held(struct overflow *overflow, job_step *fetch)
{
	int error = 0;

	while (!error) {
		size_t first = overflow->held;
		ssize_t count = unlocked(overflow->job->tree, hold_more(overflow));

		if (count <= 0)
			return (int)count;
		error = fetch_some(overflow, first, (size_t)count, fetch);
	}
	return error;
}

/* The first few files are reported as failures are, but do not count as such. */
static void leave_unfit(struct job *job, struct pin_file unfit)
{
	struct job_request *request = job->request;
	uint64_t failures = request->failures;
	struct node *file;

	request->unfit.bytes += unfit.size;
	if (request->unfit.files++ >= NAMED_MAX || resolve_id(job->tree, unfit.id, &file) < 0)
		return;
	job_fail(job, file, NULL, "it does not fit");
	request->failures = failures;
	node_put(file);
}

/* Holds a file from among the rest, if it fits now that it is complete. Waits. */
static bool hold_fetched(struct overflow *overflow, size_t index)
{
	struct job *job = overflow->job;
	struct pin_file file = overflow->files[index];
	struct pin_room room;

	if (unlocked(job->tree, pins_hold(job->jobs->store, &file, 1, &room)) < 0)
		return false;
	overflow->files[index] = overflow->files[overflow->held];
	overflow->files[overflow->held++] = file;
	return true;
}

/*
 * A file that is larger than the whole cache may still fit, if it is sparse. Finding out costs a
 * few MiB, so none is tried after the first that fails. Nor is any tried after one that cannot be
 * held, since the next would evict that one.
 */
static int settle_rest(struct overflow *overflow, size_t first, bool may_hold, job_step *fetch)
{
	struct job *job = overflow->job;
	const struct job_request *request = job->request;
	uint64_t failures = request->failures;
	bool tries_large = true;
	int error = 0;

	for (size_t i = first; i < overflow->count && !error && !job->error; i++) {
		if (!tries_large || overflow->files[i].size <= request->room.limit) {
			leave_unfit(job, overflow->files[i]);
			continue;
		}
		error = fetch_some(overflow, i, 1, fetch);
		tries_large =
			may_hold && request->failures == failures && hold_fetched(overflow, i);
	}
	return error;
}

static int fetch_unheld(struct overflow *overflow, job_step *fetch)
{
	struct job *job = overflow->job;
	struct pin_room *room = &job->request->room;

	lock_release(tree_lock(job->tree));
	*room = pins_measure(job->jobs->store, overflow->files, overflow->count);

	size_t count = choose(overflow, room->limit - MIN(room->taken, room->limit));

	lock_acquire(tree_lock(job->tree));
	return fetch_some(overflow, 0, count, fetch) ?: settle_rest(overflow, count, false, fetch);
}

int overflow_fetch(struct job *job, bool may_hold, job_step *fetch)
{
	assert_locked(tree_lock(job->tree));

	struct overflow overflow = { job, job->files, calloc(job->file_count, sizeof(*job->files)),
				     job->file_count, 0 };

	if (!overflow.scratch)
		return -ENOMEM;

	int error = may_hold ? fetch_held(&overflow, fetch) : fetch_unheld(&overflow, fetch);

	if (may_hold && !error)
		error = settle_rest(&overflow, overflow.held, true, fetch);
	lock_release(tree_lock(job->tree));
	pins_release(job->jobs->store, overflow.files, overflow.held);
	lock_acquire(tree_lock(job->tree));
	free(overflow.scratch);
	return error;
}
