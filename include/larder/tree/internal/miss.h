/*
 * Finding the reason for a miss. A copy that is gone leaves no trace in the store, so the node's
 * flags say what became of its last one.
 */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>

#include <larder/tree/miss.h>

struct content;
struct node;

/* A struct miss_counts that may be read without the tree lock. */
struct miss_counters {
	_Atomic uint64_t all[MISS_REASONS];
	_Atomic int64_t last[MISS_REASONS];
};

/* Counts an open for reading that has found the content's copy incomplete, and returns why. */
enum miss_reason miss_count(struct content *content);
/* Call this before a content's copy is closed. */
void miss_note_close(struct content *content, bool complete);
/* Call this before the node's copy is dropped because the file has changed, or may have. */
void miss_note_change(struct node *node);
