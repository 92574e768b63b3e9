/*
 * Cached files that have a row in the ledger in place of an entry. They are older than all that
 * have entries, whatever the policy is by now, and a request brings one back.
 *
 * Rows are stamped in order, so a level is a run of them. The top level's epoch is 10 s, and each
 * level's is twice that of the one above. When it ends, the level joins the next, which changes no
 * row. The coldest file is the first row of the lowest level.
 */
#pragma once

#include "policy.h"

/*
 * Counts the rows, unless the ledger fails. Entries that have one too are from an older saved
 * state, and are dropped.
 */
void levels_open(struct cache *cache);
/* Returns whether an epoch has ended. */
bool levels_advance(struct levels *levels, int64_t time);

/* Replaces a cached file's entry by a row. On failure nothing changes. */
int levels_take(struct cache *cache, struct entry *entry);
bool levels_find(const struct cache *cache, uint64_t id, struct ledger_row *row);
void levels_remove(struct cache *cache, const struct ledger_row *row);
/* Replaces a row by an entry that has no place yet. NULL without memory. All entries may move. */
struct entry *levels_recall(struct cache *cache, const struct ledger_row *row);

/* From the coldest on, as ledger.scan(). */
void levels_scan(const struct cache *cache, ledger_visitor *visit, void *context);
/* The same, for a visitor that removes each row that it does not stop at. The end leaves none. */
void levels_consume(struct cache *cache, ledger_visitor *visit, void *context);
