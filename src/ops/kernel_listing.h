/*
 * The listing that the kernel caches for a directory, and from which it answers getdents() alone.
 *
 * The kernel has one such cache for each directory. It is shared by the readers, which are the
 * listings that were opened with `use`. The kernel drops it after changes that were made through
 * the mount, but knows neither the ttl nor changes from outside. So each open says whether the
 * cache still holds, and while there are readers, a notice drops the cache when it expires.
 *
 * Every function here needs the tree lock.
 */
#pragma once

#include <larder/ops/ops.h>
#include <larder/tree/internal/state.h>

/* Decides what the kernel does at an open. If the answer has `use`, the open is a reader. */
struct listing_caching kernel_listing_open(struct node *directory);
/* Counts a reader of a predecessor's. Nothing is known of the cache, so it expires at once. */
void kernel_listing_resume(struct node *directory);
/* Ends a reader. */
void kernel_listing_close(struct node *directory);

/* Identifies the directory's entries as they are now. */
struct listing_version kernel_listing_version(const struct node *directory);
/*
 * Notes that a reader is about to give the kernel `snapshot`. `before` is the version from before
 * the snapshot was taken.
 */
void kernel_listing_fill(struct node *directory, const struct snapshot *snapshot,
			 struct listing_version before);
/* Notes that a reader is about to give the kernel entries, and returns when those expire. */
int64_t kernel_listing_limit(struct node *directory);
/* Drops the cache if it has expired. Returns when to call again, by clock_monotonic(). */
int64_t kernel_listing_expire(struct node *directory);
