/* Finding slots, and the paths that they spell. Every function here needs the module's lock. */
#pragma once

#include "inode.h"

/* `text` ends after `length` bytes with a NUL or a slash. Finds no name that is unloaded. */
struct slot *slot_find(const struct writeback *writeback, const struct writeback_inode *directory,
		       const char *text, size_t length);
/* A slot that is being vacated, and whose name is the first of `text` in any case; or NULL. */
struct slot *slot_find_vacated(const struct writeback *writeback,
			       const struct writeback_inode *directory, const char *text);
/* Finds or makes a slot for a name that is not unloaded. NULL without memory. */
struct slot *slot_add(struct writeback *writeback, struct writeback_inode *directory,
		      const char *text, size_t length);
/* Finds, loads or makes a slot. NULL if that fails. */
struct slot *slot_get(struct writeback *writeback, struct writeback_inode *directory,
		      const char *text, size_t length);
/* Frees the slots that have no dentry, and touches their directories. */
void slots_trim(struct writeback *writeback);
/*
 * The path of `text` in a directory, or of the directory if `text` is NULL, for the caller to free.
 * For LOCAL, a directory that has been removed goes by the name that it had.
 */
char *directory_path(const struct writeback_inode *directory, const char *text, enum side side);
char *slot_path(const struct slot *slot, enum side side);

/* How far a local path leads through the overlay. */
struct walk {
	struct writeback_inode *inode; /* the last one reached */
	struct dentry *dentry;	       /* by which it was reached; NULL for the root */
	const char *rest;	       /* the part of the path beyond it; "" if there is none */
	bool hidden;		       /* the overlay knows that `rest` leads nowhere */
	int error;		       /* why the next name could not be loaded; with `hidden` */
};

struct walk overlay_walk(struct writeback *writeback, const char *path);
