/* Writing through to the backing mount. */
#pragma once

#include <larder/tree/internal/state.h>

/*
 * Flushes the handle's writes, adopts the version that they led to, and reports their late errors.
 * Waits.
 */
int write_flush(struct handle *handle);
/*
 * An object store's client ends the upload of an empty file only at its release, which the kernel
 * sends after close() has returned. Waits a while for such a release, so that the upload does not
 * land on top of the next change.
 */
void write_await_uploads(struct node *node);
