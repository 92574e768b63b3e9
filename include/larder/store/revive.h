/* Going on with a cache in a new serving process, while clients have files open. */
#pragma once

#include <larder/store/copy.h>

/*
 * As copy_open(), for a file that has left the cache, so that the copy is dropped from the start.
 * Unless `serial` is 0, it names the file of a complete copy that a predecessor had open, and the
 * new copy has those bytes if they are still there. Blocks.
 */
int copy_revive(struct store *store, uint64_t id, const struct version *version, uint64_t serial,
		struct copy_source *source, struct copy **copy);
/* Lets the recovery scan remove the files that nothing has revived. Blocks briefly. */
void store_end_revival(struct store *store);
