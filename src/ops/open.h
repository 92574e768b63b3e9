/* Making and freeing handles. */
#pragma once

#include <larder/tree/internal/handle.h>

/* Makes a handle that holds `content`. `flags` are those of open(). NULL without memory. */
struct handle *handle_new(struct content *content, int flags);
/* Flushes the handle's writes and frees it. Waits. */
void handle_free(struct handle *handle);
