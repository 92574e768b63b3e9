/* When the kernel may answer from its own copy of a listing; kernel_listing.h has the overview. */
#include "kernel_listing.h"

#include <linux/fuse.h>
#include <string.h>
#include <unistd.h>

#include <larder/tree/internal/fresh.h>

/* The kernel finds an offset by reading its cache from the start, which an NFS server would feel.
 */
#define MAX_ENTRIES ((size_t)1 << 17)
/* A notice must come after the reply that it is to cancel. */
#define LEAST_LIFE (10 * MILLISECOND)

struct listing_version kernel_listing_version(const struct node *directory)
{
	const struct node *parent = node_parent(directory);

	return (struct listing_version){ .listed = directory->record.listed,
					 .entry_changes = directory->entry_changes,
					 .parent = parent ? parent->id : 0 };
}

static bool is_current(const struct node *directory)
{
	struct listing_version cached = directory->kernel_listing.version;
	struct listing_version now = kernel_listing_version(directory);

	return directory->standing == NODE_CURRENT && fresh_listing_life(directory) &&
	       cached.listed == now.listed && cached.entry_changes == now.entry_changes &&
	       cached.parent == now.parent;
}

int64_t kernel_listing_limit(struct node *directory)
{
	struct kernel_listing *cache = &directory->kernel_listing;
	int64_t life = MAX(fresh_listing_life(directory), LEAST_LIFE);
	int64_t now = clock_monotonic();

	if (life < cache->expires - now)
		cache->expires = now + life;
	return cache->expires;
}

/* A reader may be half-way through the cache, which is its only snapshot and so must stay. */
struct listing_caching kernel_listing_open(struct node *directory)
{
	struct kernel_listing *cache = &directory->kernel_listing;

	assert_locked(&directory->tree->lock);
	if (cache->state == KERNEL_LISTING_FILLED && is_current(directory)) {
		cache->readers++;
		return (struct listing_caching){ .use = true, .keep = true };
	}
	if (cache->readers || !directory->tree->ttl)
		return (struct listing_caching){ .keep = true };
	*cache = (struct kernel_listing){ .readers = 1, .expires = FOREVER };
	return (struct listing_caching){ .use = true };
}

void kernel_listing_resume(struct node *directory)
{
	assert_locked(&directory->tree->lock);
	directory->kernel_listing =
		(struct kernel_listing){ .state = KERNEL_LISTING_UNFIT,
					 .readers = directory->kernel_listing.readers + 1 };
}

void kernel_listing_close(struct node *directory)
{
	assert_locked(&directory->tree->lock);
	assert(directory->kernel_listing.readers);
	directory->kernel_listing.readers--;
}

/* Returns how many bytes of the cache's last page are used once `name` has been added. */
static size_t add_to_page(size_t used, const char *name)
{
	size_t length = FUSE_DIRENT_ALIGN(FUSE_NAME_OFFSET + strlen(name));

	return used + length > (size_t)getpagesize() ? length : used + length;
}

/*
 * The kernel passes on a read at an offset that is not in its cache, unless the cache ends with a
 * full page. Then it reports the end of the directory, and the client would miss entries.
 */
static bool ends_with_full_page(const struct snapshot *snapshot)
{
	size_t used = add_to_page(add_to_page(0, "."), "..");

	for (size_t i = 0; i < snapshot->count; i++)
		used = add_to_page(used, snapshot->entries[i].name);
	return used == (size_t)getpagesize();
}

/* A snapshot that is taken in an outage may have entries that must be checked once it is over. */
static bool is_fit(const struct node *directory, const struct snapshot *snapshot)
{
	return snapshot->count <= MAX_ENTRIES && !ends_with_full_page(snapshot) &&
	       !backing_is_down(directory->tree->backing);
}

/*
 * A later fill keeps the version of the first, since the cache may have entries of both. A listing
 * of the backing mount changes the entries itself, so its version is the one that it leaves.
 */
void kernel_listing_fill(struct node *directory, const struct snapshot *snapshot,
			 struct listing_version before)
{
	struct kernel_listing *cache = &directory->kernel_listing;
	struct listing_version after = kernel_listing_version(directory);

	assert_locked(&directory->tree->lock);
	if (cache->state != KERNEL_LISTING_EMPTY)
		return;
	cache->version = after.listed == before.listed ? before : after;
	cache->state = is_fit(directory, snapshot) ? KERNEL_LISTING_FILLED : KERNEL_LISTING_UNFIT;
}

int64_t kernel_listing_expire(struct node *directory)
{
	struct kernel_listing *cache = &directory->kernel_listing;

	assert_locked(&directory->tree->lock);
	if (cache->expires <= clock_monotonic()) {
		cache->expires = FOREVER;
		tree_invalidate_node(directory);
	}
	return cache->expires;
}
