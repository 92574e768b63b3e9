/*
 * What a policy sees of a cache. The cache keeps an entry for each file, with facts about the
 * file's past that every policy may read. A policy puts each entry in a location: a queue, the heap
 * or the tournament. The locations, each entry's mark and cache.policy_value are a policy's whole
 * state, so saving, loading and changing policy need no code in the policy.
 */
#pragma once

#include <assert.h>

#include <larder/base/util.h>
#include <larder/policy/cache.h>

/* The structure that holds an entry. These values are part of the saved state. */
enum location {
	LOCATION_FREE, /* the entry is unused, or not yet inserted */
	LOCATION_QUEUE,
	LOCATION_SECOND_QUEUE,
	LOCATION_HEAP,
	LOCATION_TOURNAMENT,
	LOCATION_BUSY,	/* cached, and outside the policy: its eviction was refused */
	LOCATION_GHOST, /* ghosts are evicted files that the policy remembers */
	LOCATION_SECOND_GHOST,
	LOCATION_HISTORY, /* ghosts that are kept only for their facts */
	LOCATION_COUNT
};

#define LOCATION_BIT(location) (1U << (location))

/* Entries refer to each other by index. Index 0 is nothing. */
struct entry {
	uint64_t id;
	uint64_t size : 48;
	uint64_t location : 8;
	uint64_t mark : 8;   /* for the policy's use */
	uint64_t seen;	     /* cache.requests at the file's last request */
	uint64_t seen_bytes; /* cache.requested_bytes at the file's last request */
	double heat;	     /* log2 of its fading count of requests, plus cache.half_lives */
	uint32_t count;	     /* its requests, for as long as it has had an entry */
	uint32_t chain;	     /* the next entry in the hash bucket, or in the free list */
	union {
		struct {
			uint32_t prev, next; /* in a queue */
		};
		uint32_t position; /* in the heap */
	};
};

/* The entries of one location. Only queues have a first and a last. */
struct location_list {
	uint32_t first, last, count;
	uint64_t bytes;
};

#define LEVELS 32

/* See levels.h. */
struct levels {
	const struct ledger *ledger; /* or NULL */
	uint32_t partition;	     /* the tag that this cache's rows carry */
	bool open, refused; /* the rows have been counted; the ledger refused the last row */
	int64_t retry_time; /* the earliest time to try levels_open() again */
	uint64_t epoch, next_stamp;
	uint64_t files, bytes;
	struct level {
		uint64_t first; /* no row of this level has a lower stamp */
		uint64_t files;
	} list[LEVELS];
};

struct cache {
	const struct policy *policy;
	double policy_value; /* for the policy's use; starts at 0 */
	uint64_t capacity;
	struct miss_cost cost;
	uint32_t ghost_allowance;
	bool versatile;

	uint64_t requests, requested_bytes; /* totals, which serve as the two logical clocks */
	double half_lives;		    /* the half-lives of heat that have passed */
	uint64_t gap; /* in insert() and hit(): bytes requested since the file's previous request */
	uint64_t bytes; /* of the cached files that have entries */
	uint32_t files;
	struct location_list locations[LOCATION_COUNT];

	struct entry *entries;
	uint32_t *buckets;
	uint32_t slots;	 /* how many entries and buckets there are: a power of two */
	uint32_t unused; /* entries from here on have never been touched */
	uint32_t free;	 /* the head of the list of free entries */
	struct heap_node *heap;
	struct match *matches;

	cache_evict_fn *evict;
	void *context;
	struct levels levels;
};

/*
 * An eviction algorithm. The cache updates an entry's facts before it calls a function here, and
 * none of the functions can fail.
 */
struct policy {
	const char *name;
	unsigned locations;    /* the LOCATION_BITs that the policy uses */
	bool ages_by_requests; /* the tournament's score counts requests as well as bytes */
	bool uses_history;     /* wants the facts of evicted files kept */
	bool uses_heat;	       /* orders by heat and by the cost of a miss */
	const void *settings;

	/* Inserts a newly cached file. `from` is its ghost's location, or LOCATION_FREE. */
	void (*insert)(struct cache *cache, struct entry *entry, enum location from);
	/*
	 * Optional; the default is insert(). Inserts a file that is already cached: one that was
	 * under another policy, was set aside as busy, or had a row in the ledger.
	 */
	void (*adopt)(struct cache *cache, struct entry *entry);
	/* Optional. A cached file was requested. */
	void (*hit)(struct cache *cache, struct entry *entry);
	/* Optional. A ghost was requested. */
	void (*ghost_hit)(struct cache *cache, struct entry *ghost);
	/* Optional. A cached file has a new size. */
	void (*resized)(struct cache *cache, struct entry *entry);
	/*
	 * Returns the next file to evict; the policy holds at least one. If the policy has
	 * ghost_hit(), `ghost` is the ghost of the file that needs room, or NULL.
	 */
	struct entry *(*victim)(struct cache *cache, const struct entry *ghost);
	/* Optional. Returns the location for an evicted entry's ghost, or LOCATION_FREE. */
	enum location (*ghost_location)(const struct entry *entry);
	/* Optional. Returns a ghost that the policy no longer wants, or NULL. */
	struct entry *(*spare_ghost)(struct cache *cache);
	/* Optional. Time has passed, in a cache that has a ledger. */
	void (*age)(struct cache *cache, bool epoch_is_over);
};

extern const struct policy policy_arc, policy_fan, policy_fifo, policy_gdsf, policy_ilvct,
	policy_lcmp, policy_lfu, policy_lirs, policy_loop, policy_lrfu, policy_lru, policy_lvct,
	policy_ms, policy_s3fifo, policy_sieve;

static inline uint32_t entry_index(const struct cache *cache, const struct entry *entry)
{
	return entry - cache->entries;
}

static inline bool location_is_ghost(enum location location)
{
	return location >= LOCATION_GHOST;
}

static inline bool entry_is_cached(const struct entry *entry)
{
	return entry->location != LOCATION_FREE && !location_is_ghost(entry->location);
}

/* A total order, so that no eviction depends on where entries lie in memory. */
static inline bool entry_is_older(const struct entry *a, const struct entry *b)
{
	return a->seen != b->seen ? a->seen < b->seen : a->id < b->id;
}

/* Keep a location's totals. Only the queues, the heap and the tournament call these. */
static inline void location_enter(struct cache *cache, struct entry *entry, enum location location)
{
	assert(location > LOCATION_FREE && location < LOCATION_COUNT);
	entry->location = location;
	cache->locations[location].count++;
	cache->locations[location].bytes += entry->size;
}

static inline void location_leave(struct cache *cache, const struct entry *entry)
{
	assert(cache->locations[entry->location].count > 0);
	cache->locations[entry->location].count--;
	cache->locations[entry->location].bytes -= entry->size;
}
