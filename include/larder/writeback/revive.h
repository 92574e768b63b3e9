/* Going on with the overlay in a new serving process, while clients have files open in it. */
#pragma once

#include <larder/writeback/overlay.h>

/* Names the file in pending/ that has the inode's bytes now. */
uint64_t writeback_file_id(struct writeback *writeback, const struct writeback_inode *inode);
/* The id of the file at `path`, if the overlay holds its bytes; or 0. */
uint64_t writeback_held_at(struct writeback *writeback, const char *path);
/*
 * As writeback_attach(), for a file that a predecessor had open. One that has no name is not in the
 * journal, and is made again from `attributes` and `file_id`. NULL without memory.
 */
struct writeback_inode *writeback_revive(struct writeback *writeback, const struct stat *attributes,
					 uint64_t file_id);
/* Removes the files in pending/ that nothing has revived. Accepts NULL. Blocks. */
void writeback_end_revival(struct writeback *writeback);

/*
 * Starts no further send, and waits until `deadline` for those under way. Returns whether they have
 * ended. Call it only just before the process exits. Accepts NULL. Blocks.
 */
bool writeback_freeze(struct writeback *writeback, int64_t deadline);
