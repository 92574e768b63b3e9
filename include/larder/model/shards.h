/*
 * LRU's miss-ratio curve, in one pass and constant memory: fixed-size SHARDS (Waldspurger and
 * others), weighted by bytes. With no limit on its sample it is Mattson's exact algorithm. One
 * thread at a time.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include <larder/base/stream.h>
#include <larder/model/curve.h>

enum shards_mode {
	SHARDS_SAMPLED,
	SHARDS_FADING, /* sampled, and old requests count for less and less */
	SHARDS_EXACT
};

struct shards;

/* NULL without memory. */
struct shards *shards_create(enum shards_mode mode);
void shards_destroy(struct shards *shards);

/*
 * Records an access. `time` is in nanoseconds, and only SHARDS_FADING uses it. Only SHARDS_EXACT
 * can fail.
 */
int shards_access(struct shards *shards, int64_t time, uint64_t id, uint64_t size);
/* Forgets a file that is gone, so that it takes no room in a cache of any size. */
void shards_forget(struct shards *shards, uint64_t id);

/* Fills `curve`, at sizes that suit the files seen so far. */
void shards_curve(const struct shards *shards, struct curve *curve);
/*
 * Fills in the miss ratios at the sizes that `curve` already has. The last point stands for every
 * larger size too.
 */
void shards_measure(const struct shards *shards, struct curve *curve);
/* Estimates the total size of the distinct files seen so far. */
uint64_t shards_bytes(const struct shards *shards);

void shards_save(const struct shards *shards, struct stream *stream);
/* Fills new shards, which must not be SHARDS_EXACT. After a failure, destroy them. */
int shards_load(struct shards *shards, struct stream *stream);
