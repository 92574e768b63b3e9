/*
 * Cached files that have a row in the ledger instead of an entry. They are older than all files
 * with entries, whatever the policy is by now, and a request turns a row back into an entry.
 *
 * Rows are stamped in order, so a level is a run of rows. The top level's epoch is 10 s, and each
 * level's epoch is twice that of the level above. When its epoch ends, a level joins the next,
 * which changes no row. The coldest file is the first row of the lowest level.
 */
#pragma once

#include "policy.h"

/*
 * Counts the ledger's rows and sets levels.open, unless the ledger fails. An entry whose file also
 * has a row comes from an older saved state, and is dropped.
 */
void levels_open(struct cache *cache);
/* Moves the levels on to `time`. Returns whether an epoch has ended. */
bool levels_advance(struct levels *levels, int64_t time);

/* Replaces a cached file's entry by a row. On failure nothing changes. */
int levels_take(struct cache *cache, struct entry *entry);
bool levels_find(const struct cache *cache, uint64_t id, struct ledger_row *row);
void levels_remove(struct cache *cache, const struct ledger_row *row);
/*
 * Replaces a row by an entry that has no location yet. Returns NULL without memory. Invalidates all
 * pointers to entries.
 */
struct entry *levels_recall(struct cache *cache, const struct ledger_row *row);

/* Visits the rows, coldest first, under the rules of ledger.scan(). */
void levels_scan(const struct cache *cache, ledger_visitor *visit, void *context);
/*
 * Visits the rows, coldest first, with a visitor that removes each row or stops the scan. A scan
 * that runs to its end leaves the levels empty.
 */
void levels_consume(struct cache *cache, ledger_visitor *visit, void *context);
