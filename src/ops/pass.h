/*
 * A pass is one reading of a directory from its start: a snapshot of the entries, in order of name.
 *
 * An NFS server opens the directory anew for each piece that it reads, so an offset must mean the
 * same to every open. The offset after an entry is therefore a hash of its name. A pass that is
 * left unfinished is kept for a while, which spares the next open a snapshot of its own, and places
 * the names that have been removed since.
 *
 * The tree lock guards all passes, and every function here needs it.
 */
#pragma once

#include <larder/tree/internal/state.h>

/* The offsets up to this one are those before, between and after "." and "..". */
#define PASS_DOTS 2

struct pass {
	struct snapshot snapshot;
	bool repeated; /* the kernel has read this very listing of the directory before */

	/* The rest belongs to pass.c. */
	struct list link; /* in tree->passes while it is kept, the last used first */
	unsigned references;
	uint64_t directory, seed;
	int64_t begun, left;
	uint32_t *slots; /* a hash table by offset, of each entry's index plus 1 */
	size_t slot_count;
};

/* Takes a snapshot of the directory as a new pass. Waits. */
int pass_begin(struct node *directory, struct pass **pass);
/*
 * Gives a pass in which to go on from `offset`, and the index of the next entry. An offset that
 * cannot be placed leads to the first entry, so that none is missed. Waits.
 */
int pass_resume(struct node *directory, uint64_t offset, struct pass **pass, size_t *index);
/* Gives up a pass, which is kept for pass_resume() unless `finished`. Accepts NULL. Waits. */
void pass_leave(struct node *directory, struct pass *pass, bool finished);
/* Frees the passes that are kept. Waits. */
void passes_drop_all(struct tree *tree);

uint64_t pass_offset_after(const struct pass *pass, const char *name);
/* Gives the index of the entry that is next at `offset`, or returns false if the pass has none. */
bool pass_find(const struct pass *pass, uint64_t offset, size_t *index);
