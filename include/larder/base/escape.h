/* File names are bytes. These turn them into text for terminals, logs and JSON. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/* The room that `length` bytes can take once escaped, with the final NUL. */
#define ESCAPED_SIZE(length) (4 * (length) + 1)

/*
 * Copies `bytes` as valid UTF-8. A backslash is doubled; control characters, marks that reorder
 * text, byte-order marks and bytes that are not UTF-8 become \xNN. What does not fit in `size` (at
 * least 1) is left out. Returns `text`.
 */
char *escape_text(char *text, size_t size, const char *bytes);

/* Turns escaped text back into its bytes, in place. Returns `text`. */
char *escape_undo(char *text);

bool escape_is_utf8(const char *bytes);
