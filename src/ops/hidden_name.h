/* Names that larder's own descriptors keep the backing mount from seeing afresh. */
#pragma once

#include <larder/tree/internal/content.h>

/*
 * Call this when a client opens the node's name. If a descriptor of larder's hides that another
 * file has taken the name, the descriptors that no handle needs are closed, so that the next
 * revalidation finds that file. Makes no call unless the mount is SMB and the file is open. Waits.
 */
void hidden_name_reveal(struct node *node);
