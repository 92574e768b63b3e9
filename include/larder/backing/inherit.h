/* Passing descriptors from one serving process to the next. No function here blocks. */
#pragma once

#include <larder/backing/backing.h>
#include <larder/backing/user.h>

/* The file's descriptor, which stays open for as long as the file does. */
int backing_file_number(const struct backing_file *file);
/*
 * Makes a file, with one reference, of a descriptor that a predecessor had opened for `opener`.
 * `size` is the file's as last seen. Takes `fd`. NULL without memory.
 */
struct backing_file *backing_file_adopt(struct backing *backing, int fd, uint64_t size,
					const struct backing_user *opener);
/* The descriptor by which a covered BACKING is reached, borrowed; or -1. */
int backing_covered_root(const struct backing *backing);
