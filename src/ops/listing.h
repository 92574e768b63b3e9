/* Open directories. */
#pragma once

#include <larder/tree/internal/state.h>

/* Opens a directory that a predecessor had open. NULL without memory. */
struct listing *listing_resume(struct node *directory, bool cached);
/* Closes the directories that the kernel left open when the mount ended. */
void listings_close_all(struct tree *tree);
