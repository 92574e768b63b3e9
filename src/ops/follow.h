/* Keeping an open file up with its backing file while another machine changes that. */
#pragma once

#include <larder/tree/internal/content.h>

/*
 * Revalidates a regular file that is open, if it has expired. If the node turns out to be stale, or
 * was so before, its handles catch up with the file as tree.h describes. `at_end` says that a
 * handle is reading at the end of the file. Returns only errors of a current node's revalidation:
 * a stale one that cannot be checked stays as it is. Waits.
 */
int follow_refresh(struct node *node, bool at_end);
