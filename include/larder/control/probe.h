/*
 * Looks at paths that may lie on a hung mount. Each look is made by a child process, since a
 * thread that is stuck on a mount would keep its own process from ending. Call these only while
 * the process has one thread.
 */
#pragma once

#include <limits.h>
#include <stddef.h>
#include <stdint.h>

#include <larder/base/clock.h>

/* Ample for a mount that works. */
#define PROBE_TIMEOUT (3 * SECOND)

typedef int probe_fn(const char *path, void *data, size_t size);

/*
 * Runs `function` in a child process, which has none of the caller's descriptors. Returns the
 * function's result and copies back `data`, or returns -ETIMEDOUT.
 */
int probe_run(probe_fn *function, const char *path, void *data, size_t size, int64_t timeout);

/*
 * As realpath(), except that from the first name that is missing, unreadable or slow to answer,
 * the path is taken as it is written.
 */
int probe_resolve(char resolved[PATH_MAX], const char *path);

/* 0 if `path` is a directory. */
int probe_directory(const char *path, int64_t timeout);
