/* Finds the valid name that a mistyped one most likely meant. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/* Start with `{ .wrong = text }`, then offer every valid name. The strings are borrowed. */
struct nearest {
	const char *wrong;
	const char *name; /* the best so far, or NULL */
	size_t distance;
};

void nearest_offer(struct nearest *nearest, const char *name);
/* Whether the best name is near enough to pass for a slip of the keys. */
bool nearest_is_likely(const struct nearest *nearest);
/* Whether the best name is likely, or one of the two names holds the other. */
bool nearest_is_worth_suggesting(const struct nearest *nearest);

/* Returns the name nearest to `wrong` among `names`, a list that ends with NULL. */
const char *nearest_name(const char *wrong, const char *const *names);
