/* Pending changes as text, in which form they pass from a daemon to a command. */
#pragma once

#include <stdio.h>

#include <larder/writeback/writeback.h>

/*
 * Writes a line of JSON for each pending change, and flushes the stream. The fields `path`,
 * `bytes`, `state`, `error`, `change`, `old_path` and `partial` are as `larder pending --json`
 * prints them. The object `file` has what an export needs: `mode`, `seconds` and `nanoseconds` of
 * the mtime, `has_data`, and perhaps `data_path` or `link_text`. Paths are escaped by
 * escape_text(). `writeback` may be NULL.
 */
int pending_print(struct writeback *writeback, FILE *stream);
