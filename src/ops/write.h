/* Writing through to the backing mount. */
#pragma once

#include <larder/tree/internal/state.h>

/*
 * Flushes the handle's writes, adopts the version that they led to, and reports their late errors.
 * Waits.
 */
int write_flush(struct handle *handle);
