/*
 * Unloaded inodes. A file that only waits to be sent leaves RAM but for one entry of 40 bytes. Its
 * record goes to a cell in the spill file, which has no name, and it is loaded again when its name
 * or its id is asked for, or when it is due. The journal has it all the while, so that file need
 * not last.
 *
 * Invariants:
 * - An unloaded inode is RESTING, is no directory, and has one slot, which it shares with no other.
 * - While a name is unloaded, no slot in use has a spelling of that name.
 * - The stats and writeback->stored still count an unloaded inode.
 * - Only the timer's thread unloads.
 *
 * Every function here needs the module's lock, and none releases it unless it "Waits".
 */
#pragma once

#include "inode.h"

struct buffer;
struct spill_index;

struct spill {
	int fd;			   /* the file of cells; -1 if nothing can be unloaded */
	struct spill_index *index; /* NULL while no cell is in use */
	size_t count;
	struct list directories; /* those with unloaded entries, which take turns */
	size_t directory_count;
	int64_t oldest;	 /* no unloaded inode was queued before this time */
	unsigned pauses; /* nothing is unloaded unless this is 0 */
	int error;	 /* of the last load */
};

void spill_start(struct writeback *writeback);
void spill_finish(struct writeback *writeback);
/* Gives back the memory and the disk space if nothing is unloaded. On the timer's thread. Waits. */
void spill_trim(struct writeback *writeback);

/* Frees the inode, unless more than its record would be lost. Returns whether it did. */
bool spill_add(struct writeback *writeback, struct writeback_inode *inode);

/* These return 0 also if there is nothing to load. */
int spill_load_id(struct writeback *writeback, uint64_t id);
/* Loads every spelling of the first name in `path`. */
int spill_load_name(struct writeback *writeback, const struct writeback_inode *directory,
		    const char *path);
/* Loads the directory's oldest entry. */
int spill_load_first(struct writeback *writeback, const struct directory *directory);
/* Loads entries until the directory has an unsettled slot, or has none to load. */
int spill_load_unsettled(struct writeback *writeback, const struct directory *directory);
/* Loads about `count` inodes that were queued by this time, from each directory in turn. */
void spill_load_queued(struct writeback *writeback, int64_t time, size_t count);

/* Appends the directory's unloaded entries, for which the listing has room, and loads none. */
int spill_list(struct writeback *writeback, const struct directory *directory,
	       struct backing_listing *listing);
/* Steps to the next cell that is in use, starting from 0. Returns false at the end. */
bool spill_next(const struct writeback *writeback, uint32_t *cell);
int spill_copy_record(struct writeback *writeback, uint32_t number, struct buffer *buffer);
