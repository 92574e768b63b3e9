/*
 * The shared tier as a source of a file's bytes. Without a tier, tier_source_read() must not be
 * called, and the other functions do nothing.
 */
#pragma once

#include "state.h"

struct descriptor;

/* What a content keeps about the tier. */
struct tier_source {
	char *preloaded; /* the whole file, from an open that skipped the backing mount; or NULL */
	struct version preloaded_version;
	uint64_t unread;	/* bytes of `preloaded` that the copy has not taken yet */
	bool came_whole;	/* the copy was filled from `preloaded` */
	bool opened_while_racy; /* a descriptor may be on another file of the same version */
};

/* Lets the tier ask whether a file is unchanged. Call without the tree lock. */
void tier_source_start(struct tree *tree);
/* Undoes tier_source_start(). Call without the tree lock. */
void tier_source_stop(struct tree *tree);
/*
 * Tries to preload a small file from the tier. Returns whether all its bytes are at hand, so that
 * reading needs no open on the backing mount. Waits.
 */
bool tier_source_open(struct content *content);
/*
 * Reads from the tier if it can. Otherwise it calls content_read(), and offers the bytes to the
 * tier. Waits.
 */
int tier_source_read(struct content *content, uint64_t offset, size_t count,
		     struct backing_data *data);
/* Frees the bytes that tier_source_open() preloaded. */
void tier_source_forget(struct content *content);
/* Notes that the descriptor has just been opened on the backing mount. */
void tier_source_note_descriptor(const struct descriptor *descriptor);
/* Notes that we have changed the node's bytes, its mtime or its path. */
void tier_source_note_change(struct node *node);
