/* These functions need the copy's `io` lock too, and release the store lock while they read. */
#pragma once

#include <larder/store/copy.h>

/* Each returns -EUCLEAN on a mismatch, or a read's error. Holes must read as zeros. */
int checksums_verify_extent(struct copy *copy, uint64_t number);
int checksums_verify_holes(struct copy *copy);
int checksums_verify(struct copy *copy);

/* Computes the checksums of the edited chunks, unless more edits are to come. */
void checksums_update(struct copy *copy);
