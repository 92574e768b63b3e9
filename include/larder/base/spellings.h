/*
 * Names that differ only in letter case, and an index that finds one by another.
 *
 * Case is folded letter by letter, in UTF-8; any other byte stands for itself. Filesystems differ
 * in which letters they fold, so a match here is only a candidate. The index has no lock.
 */
#pragma once

#include <limits.h>
#include <stdbool.h>

#include <larder/base/table.h>

/* Room for any name that can have another spelling. The kernel passes none longer to FUSE. */
#define SPELLING_SIZE 4096

/* Whether the names are equal but for case. Equal names match too. */
bool spellings_match(const char *a, const char *b);
/* As spellings_match(), for the first names of two paths. */
bool spellings_match_first(const char *a, const char *b);
/* A hash of a path's first name, which is equal for names that match. */
uint64_t spelling_hash(uint64_t directory, const char *path);
/* Gives `name` with the case of one letter changed. Returns false if it has no such letter. */
bool spelling_vary(const char *name, char varied[SPELLING_SIZE]);
bool spelling_has_case(const char *name);

/* A name in a directory. */
struct spelling {
	struct table_link link;
	uint64_t directory;
	/* For the index's owner: a hash of the alias last found to lead to the name, and when. */
	uint64_t alias;
	int64_t alias_checked;
	char text[];
};

/* Adds a name to `index`, unless it is there already or has no letter with case. */
int spellings_add(struct table *index, uint64_t directory, const char *name);
void spellings_remove(struct table *index, uint64_t directory, const char *name);
/* Returns a name in the directory that matches `name` and is not equal to it, or NULL. */
struct spelling *spellings_find_other(const struct table *index, uint64_t directory,
				      const char *name);
void spellings_clear(struct table *index);
