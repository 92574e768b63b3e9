/*
 * What a policy sees of a cache. The cache keeps an entry for each file, with facts about its past
 * that every policy may read. A policy gives each entry a place: in a queue, the heap or the
 * tournament. Its whole state is those places, the marks and one number, so saving, loading and
 * changing policy need no help from it.
 */
#pragma once

#include <larder/base/util.h>
#include <larder/policy/cache.h>

/* These numbers are saved. */
enum place {
	PLACE_FREE,
	PLACE_QUEUE,
	PLACE_SECOND_QUEUE,
	PLACE_HEAP,
	PLACE_TOURNAMENT,
	PLACE_BUSY,  /* cached, and outside the policy: its eviction was refused */
	PLACE_GHOST, /* ghosts are evicted files that the policy remembers */
	PLACE_SECOND_GHOST,
	PLACE_HISTORY, /* ghosts that are kept only for their facts */
	PLACE_COUNT
};

#define PLACE_BIT(place) (1U << (place))

/* Entries refer to each other by index. Index 0 is nothing. */
struct entry {
	uint64_t id;
	uint64_t size : 48;
	uint64_t place : 8;
	uint64_t mark : 8;   /* the policy's own */
	uint64_t seen;	     /* cache.requests at its last request */
	uint64_t seen_bytes; /* cache.requested_bytes then */
	double heat;	     /* log2 of its fading count of requests, plus cache.half_lives */
	uint32_t count;	     /* its requests, for as long as it has had an entry */
	uint32_t chain;	     /* the next with the same hash, or the next free one */
	union {
		struct {
			uint32_t prev, next; /* in a queue */
		};
		uint32_t position; /* in the heap */
	};
};

/* The entries of one place. Only queues have a first and a last. */
struct group {
	uint32_t first, last, count;
	uint64_t bytes;
};

#define LEVELS 32

/* See levels.h. */
struct levels {
	const struct ledger *ledger; /* or NULL */
	uint32_t partition;
	bool open, refused;
	int64_t retry_time;
	uint64_t epoch, next_stamp;
	uint64_t files, bytes;
	struct level {
		uint64_t first; /* no row of it has a lower stamp */
		uint64_t files;
	} list[LEVELS];
};

struct cache {
	const struct policy *policy;
	double memo; /* the policy's own; starts at 0 */
	uint64_t capacity;
	struct miss_cost cost;
	uint32_t ghost_allowance;
	bool versatile;

	uint64_t requests, requested_bytes;
	double half_lives; /* of heat, so far */
	uint64_t gap; /* in insert() and hit(): bytes requested since the file's previous request */
	uint64_t bytes; /* of the cached files that have entries */
	uint32_t files;
	struct group places[PLACE_COUNT];

	struct entry *entries;
	uint32_t *buckets;
	uint32_t slots;	 /* how many entries and buckets there are: a power of two */
	uint32_t unused; /* entries from here on have never been touched */
	uint32_t free;
	struct heap_node *heap;
	struct match *matches;

	cache_evict_fn *evict;
	void *context;
	struct levels levels;
};

/* Facts are up to date before a function is called, and none of them can fail. */
struct policy {
	const char *name;
	unsigned places;       /* the PLACE_BITs that it uses */
	bool ages_by_requests; /* in the tournament, as well as by bytes */
	bool uses_history;     /* wants the facts of evicted files kept */
	bool uses_heat;	       /* and the cost of a miss */
	const void *settings;

	/* Places a file that enters the cache. `from` is its ghost's place, or PLACE_FREE. */
	void (*insert)(struct cache *cache, struct entry *entry, enum place from);
	/* Optional. Places a cached file that has a past, under another policy or as busy. */
	void (*adopt)(struct cache *cache, struct entry *entry);
	/* Optional. A cached file was requested. */
	void (*hit)(struct cache *cache, struct entry *entry);
	/* Optional. A ghost was requested. */
	void (*ghost_hit)(struct cache *cache, struct entry *ghost);
	/* Optional. A cached file has a new size. */
	void (*resized)(struct cache *cache, struct entry *entry);
	/* The next to go, of at least one. A policy with ghost_hit() is given the ghost of the file
	 * that needs room, if it has one. */
	struct entry *(*victim)(struct cache *cache, const struct entry *ghost);
	/* Optional. Where the ghost of an entry goes, by where it was; or PLACE_FREE. */
	enum place (*ghost_place)(const struct entry *entry);
	/* Optional. A ghost that is no longer wanted, or NULL. */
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

static inline bool place_is_ghost(enum place place)
{
	return place >= PLACE_GHOST;
}

static inline bool entry_is_cached(const struct entry *entry)
{
	return entry->place != PLACE_FREE && !place_is_ghost(entry->place);
}

/* A total order, so that no eviction depends on where entries lie in memory. */
static inline bool entry_is_older(const struct entry *a, const struct entry *b)
{
	return a->seen != b->seen ? a->seen < b->seen : a->id < b->id;
}

/* The accounting of a place. Queues, the heap and the tournament call these. */
static inline void place_enter(struct cache *cache, struct entry *entry, enum place place)
{
	entry->place = place;
	cache->places[place].count++;
	cache->places[place].bytes += entry->size;
}

static inline void place_leave(struct cache *cache, const struct entry *entry)
{
	cache->places[entry->place].count--;
	cache->places[entry->place].bytes -= entry->size;
}
