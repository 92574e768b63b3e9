/*
 * The filesystem as its clients see it: names, attributes, open files, and when each is fresh.
 *
 * Every file has an id and a record in the database, and every directory entry leads to an id. A
 * node is a file while it is in RAM, and a name is an entry in RAM. A regular file that is open,
 * being changed or being fetched also has a content, which ties the node to its copy in the store.
 * A handle is one client's open of a content, and a descriptor is an open file on the backing
 * mount. A version is a size, mtime, ctime and inode number. The module ops builds the kernel's
 * requests on the headers in internal/. The modules jobs and prefetch see only locked.h.
 *
 * Invariants:
 * - One mutex, the tree lock, guards all nodes (their attributes too), names, contents, handles
 *   and descriptors. It is never held during a call on the backing mount or I/O on a copy's bytes.
 * - An id has at most one current node. Only a current node has names, is saved to the database,
 *   and can be given a content.
 * - A handle holds its content, a content holds its node, and a name holds its parent. A node is
 *   freed only when the kernel and all of these have let go of it.
 * - An answer of the backing mount counts from when it was asked for, and never overrules a newer
 *   one. Answers about a node or a name are ignored while we are changing it.
 * - A rename or unlink of ours waits for the calls that use a path through the name.
 *
 * When a lookup, a listing, a stat, an open or a fetch shows that the backing file of an open file
 * has another version, the node is retired (src/tree/observe.c). It loses its names, its copy
 * leaves the cache, and the next open gets a new node with an empty copy. The handles that are open
 * keep the old node, and src/ops/follow.c keeps them up with the file that they opened:
 * - If their copy is complete, they keep its bytes. If the file is longer and still has the copy's
 *   first and last bytes, it has grown, and the rest is added. Otherwise the copy stays as it is.
 * - If their copy is partial, and the bytes behind their descriptor may have changed, they go live:
 *   the copy is thrown away, and they read from the descriptor, as on the bare mount.
 * Changes made through this mount keep the node and its copy (src/tree/change.c).
 *
 * The functions in this header are safe on any thread, and take the tree lock themselves.
 */
#pragma once

#include <stdbool.h>

#include <larder/backing/backing.h>
#include <larder/base/latency.h>
#include <larder/base/version.h>
#include <larder/config/config.h>
#include <larder/store/store.h>
#include <larder/tier/tier.h>

struct takeover;
struct tree;

/* `backing`, `store`, `tier` and `takeover` must outlive the tree. `tier` may be NULL. */
int tree_create(struct backing *backing, struct store *store, struct tier *tier,
		struct takeover *takeover, const struct config *config, bool read_only,
		struct tree **tree);
/*
 * No file may be open and no operation running, and the modules that use the tree must have
 * stopped. Accepts NULL.
 */
void tree_destroy(struct tree *tree);

/* Takes a new ttl, offline rule, limits on names and file sizes, partitions and caching rules. */
void tree_configure(struct tree *tree, const struct config *config);

/*
 * How often the file with this id has been opened for reading; 0 if it is unknown. Does not wait
 * for the backing mount.
 */
uint64_t tree_accesses(struct tree *tree, uint64_t id);
/*
 * Offers a chunk of an evicted copy to the tier, if `version` is still the file's and may be
 * shared. Returns whether to go on with the file's other chunks. Borrows `bytes`, and may wait for
 * room in the tier's queue. The tree must have a tier.
 */
bool tree_demote_chunk(struct tree *tree, uint64_t id, const struct version *version,
		       uint64_t offset, size_t count, const char *bytes);

/* How long opens for reading and reads have taken, indexed by whether the open was a hit. */
struct tree_latencies {
	struct latency opens[2], reads[2];
};

/* The counters live as long as the tree, and may be read without a lock. */
const struct tree_latencies *tree_latencies(const struct tree *tree);
