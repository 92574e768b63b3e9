/* Both functions need the copy's `io` lock too, and release the store lock while they read. */
#pragma once

#include <larder/store/copy.h>

/* Reads each chunk that has a checksum. Returns -EUCLEAN on a mismatch, or the read's error. */
int checksums_verify(struct copy *copy);
/* Computes the checksums of the edited chunks, unless more edits are to come. */
void checksums_update(struct copy *copy);
