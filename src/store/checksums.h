/* Both functions need the copy's `io` lock too, and release the store lock while they read. */
#pragma once

#include <larder/store/copy.h>

/*
 * Reads each chunk that has a checksum, and checks that the holes are zeros. Returns -EUCLEAN on a
 * mismatch, or the read's error. With `mend`, a divided copy loses a damaged extent instead.
 */
int checksums_verify(struct copy *copy, bool mend);
/* Computes the checksums of the edited chunks, unless more edits are to come. */
void checksums_update(struct copy *copy);
