/*
 * Backing mounts that ignore letter case. There a file has one entry, under one spelling, and any
 * other spelling that the backing mount takes for the same name is an alias of that entry. Aliases
 * have no records: an operation turns one into the entry's spelling before it does anything else.
 */
#pragma once

#include "state.h"

/* As lookup_find(), for a name that may be an alias; `*text` is left as by alias_resolve(). */
int alias_find(struct node *parent, const char **text, char buffer[SPELLING_SIZE],
	       struct node **node, int64_t *life);
/* Whether the directory is known to ignore case. */
bool alias_ignores_case(const struct node *directory);
/* Whether `text` has no entry, but another spelling of it has. */
bool alias_is_likely(struct node *parent, const char *text);
/* Finds out by the name `text` whether the backing mount ignores case, if not known. Waits. */
void alias_probe(struct node *directory, const char *text);
/* As alias_probe(), with one of the directory's first entries. Waits. */
void alias_probe_any(struct node *directory);
/* Whether the kernel may cache that the name leads to `node`, or with NULL that it is absent. */
bool alias_allows_caching(const struct node *parent, const char *text, const struct node *node);
/* Keeps the index of spellings in step with an entry that now leads to a file, or to none. */
void alias_note_entry(struct node *parent, const char *text, bool present);
/* Gives an entry the spelling `text` from the listing, if the listing lacks the one that it had. */
void alias_take_spelling(struct node *directory, const char *text,
			 const struct backing_listing *listing);
