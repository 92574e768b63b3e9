/*
 * A journal is a file with a header, and then frames, each of which takes effect whole or not at
 * all.
 *
 *   header   16 bytes of magic, a random salt, the length that was written at creation, an XXH3
 *   frame    4 bytes of magic, the payload's length, how much of the file was durable, an XXH3,
 *            and the payload
 *
 * Numbers are little-endian. A frame's checksum covers the salt and its offset, so that no bytes
 * within a payload can pass for a frame. The owner's lock guards a journal.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include <larder/base/lock.h>

#define JOURNAL_FILE  "journal"
#define JOURNAL_DRAFT "journal.new"

struct journal {
	int directory; /* borrowed */
	int fd;	       /* -1 until the first rewrite */
	uint64_t salt;
	uint64_t length, durable, allocated; /* of the present file */
	uint64_t rewritten;		     /* the length after the last rewrite */
	uint64_t frames, durable_frames;     /* counted across rewrites */
	struct journal *draft;		     /* the file that is to replace this one, or NULL */
	bool syncing;
	bool broken; /* a write or a sync has failed, so only a rewrite can be trusted */
	pthread_cond_t synced;
};

typedef int journal_visitor(void *context, const char *payload, size_t length);

/*
 * Visits the frames in a file's bytes, up to a tail that a crash has torn. Returns -EUCLEAN for any
 * other damage, and -EPROTONOSUPPORT for a newer format. `*end` is the offset at which it stopped.
 */
int journal_parse(const char *bytes, size_t length, journal_visitor *visit, void *context,
		  uint64_t *end);

/*
 * Begins a rewrite. The caller appends the present state to `draft`, and meanwhile each frame that
 * is appended to the journal goes to the draft too. One of the next two functions ends the rewrite.
 */
int journal_begin_draft(struct journal *journal, struct journal *draft);
/*
 * Durably replaces the file by the draft. `lock` is released while the disk is waited for. It may
 * be NULL unless the journal is `syncing`, and only such a rewrite mends a journal that is
 * `broken`.
 */
int journal_finish_draft(struct journal *journal, struct lock *lock);
void journal_drop_draft(struct journal *journal);
/* Goes on with the present file after `length` bytes, for when there is no room for a rewrite. */
int journal_resume(struct journal *journal, uint64_t length);
/* Makes sure that the disk has room for `bytes` more. */
int journal_reserve(struct journal *journal, uint64_t bytes);
int journal_append(struct journal *journal, const char *payload, size_t length);
/* Makes the frames so far durable. Callers share syncs, and `lock` is released meanwhile. */
int journal_sync(struct journal *journal, struct lock *lock);
