/* Making and freeing handles. */
#pragma once

#include <larder/ops/ops.h>
#include <larder/tree/internal/handle.h>

/* Makes a handle that holds `content`. `flags` are those of open(). NULL without memory. */
struct handle *handle_new(struct content *content, int flags);
/* Notes how an open or a create ended, so that the kernel's retry after ESTALE is recognised. */
void open_note_result(struct tree *tree, const struct opening *opening, int error);
/* Whether the thread's last open got ESTALE. Needs no lock. */
bool open_is_retry(const struct tree *tree, uint32_t thread);
/* Flushes the handle's writes and frees it. Waits. */
void handle_free(struct handle *handle);
