/*
 * A record is the whole state of one inode, or says that the inode is gone. It is a length and then
 * numbers in LEB128: the id, and for an inode that stays, its attributes, the fields in the order
 * of code_inode(), and its dentries. Every function here needs the module's lock.
 */
#pragma once

#include <larder/writeback/internal/state.h>

/* Writes to `buffer` if there is one, and otherwise reads from `next` up to `end`. */
struct codec {
	struct buffer *buffer;
	const char *next, *end;
	int error;
};

/* With NULL `bytes`, it only makes the room. */
void buffer_add(struct buffer *buffer, const void *bytes, size_t count);

/* Whether the inode has a record, because it has a slot on some side or is the root. */
bool record_is_due(const struct writeback_inode *inode);
void record_write(struct buffer *buffer, struct writeback_inode *inode);

/* Begins to read the record at `*bytes`, and steps past it. -EUCLEAN if there is none. */
int record_open(struct codec *codec, const char **bytes, const char *end, uint64_t *id);
/* Reads on in place of record_read_inode(), for one who needs nothing else. */
int record_read_attributes(struct codec *codec, struct stat *attributes);
/* Makes the inode, with no names. `*inode` is NULL if it is gone, and may be set after an error. */
int record_read_inode(struct writeback *writeback, struct codec *codec, uint64_t id,
		      struct writeback_inode **inode);
/* Follows record_read_inode(), once the inode's directories are in the overlay. */
int record_read_dentries(struct writeback *writeback, struct codec *codec,
			 struct writeback_inode *inode);
