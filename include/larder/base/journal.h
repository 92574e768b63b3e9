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

/* Durably replaces the file by one with this payload. Not while `syncing`. */
int journal_rewrite(struct journal *journal, const char *payload, size_t length);
/* Goes on with the present file after `length` bytes, for when there is no room for a rewrite. */
int journal_resume(struct journal *journal, uint64_t length);
/* Makes sure that the disk has room for `bytes` more. */
int journal_reserve(struct journal *journal, uint64_t bytes);
int journal_append(struct journal *journal, const char *payload, size_t length);
/* Makes the frames so far durable. Callers share syncs, and `lock` is released meanwhile. */
int journal_sync(struct journal *journal, struct lock *lock);
