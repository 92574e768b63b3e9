/* Open directories. */
#pragma once

#include <larder/tree/internal/state.h>

/* Closes the directories that the kernel left open when the mount ended. */
void listings_close_all(struct tree *tree);
