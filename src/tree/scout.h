/*
 * Guessing from the shape of the tree what will be read next, before anything has been learned. It
 * all runs on the scout's thread, with the tree's lock held.
 */
#pragma once

#include "private.h"

/* walk.c */

enum order {
	ORDER_BY_NAME,	   /* as a listing gives them, each directory in its turn: tar, find */
	ORDER_FILES_FIRST, /* a directory's files, and then its directories: os.walk() */
	ORDER_BY_SUFFIX,   /* by name, and only those that end alike: *.jpg */
	ORDER_BY_NUMBER,   /* file9, file10 */
	ORDERS
};

struct walk {
	enum order order;
	const struct node *top; /* the directory not to leave, or NULL */
	bool may_list;		/* otherwise the walk ends at a directory that was never listed */
	int max_moves;		/* it gives up after so many entries that it has no use for */
	bool only_cold;		/* pass over what is cached */
};

/* The file after `from`, with a reference and a name; or NULL. Waits. */
struct node *walk_next(struct node *from, const struct walk *walk);
/* The first file in the directory whose name comes after `after`; or NULL. */
struct node *walk_next_in(struct node *directory, const char *after);
bool walk_is_cold(const struct node *node);

/* trails.c */

struct trails;

struct trails *trails_create(void);
void trails_destroy(struct trails *trails);
/* Returns whether the file was next in an order. Waits. */
bool trails_note_read(struct trails *trails, struct node *node);

/* sweep.c */

#define MAX_SWEEPS 8

struct sweeps {
	struct sweep {
		struct node *directory; /* NULL if this one is free */
		struct node *last;	/* that was suggested */
		int64_t last_read;
	} sweeps[MAX_SWEEPS];
};

void sweeps_finish(struct sweeps *sweeps);
/* For a file that was in no order. Waits. */
void sweeps_note_read(struct sweeps *sweeps, struct node *node);
/* Suggests some more files. Returns whether any sweep is still going. */
bool sweeps_advance(struct sweeps *sweeps, struct tree *tree);
