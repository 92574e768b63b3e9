/* A host for the engine that keeps its own account of what is cached, to check the engine by. */
#pragma once

#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include <larder/base/util.h>
#include <larder/engine/engine.h>

#define HOST_FILES   32768
#define HOST_FETCHES 32

struct host {
	struct engine *engine;
	struct config config;
	uint64_t capacity, bytes;
	struct {
		uint64_t size;
		uint32_t partition;
		bool cached, busy, fetching, deleted;
	} files[HOST_FILES];
	uint64_t fetches[HOST_FETCHES]; /* prefetches that have not arrived yet */
	size_t fetch_count;
	uint64_t evictions, refusals, last_victim;
	uint64_t history; /* a hash of the victims, in order */
	unsigned char *state;
	size_t state_length, state_position;
};

static inline uint64_t random_below(uint64_t *seed, uint64_t bound)
{
	*seed = *seed * 6364136223846793005ULL + 1442695040888963407ULL;
	return (*seed >> 24) % bound;
}

static inline void shuffle(uint64_t *ids, size_t count, uint64_t *seed)
{
	for (size_t i = count - 1; i; i--) {
		size_t other = random_below(seed, i + 1);
		uint64_t id = ids[i];

		ids[i] = ids[other];
		ids[other] = id;
	}
}

/* From 1 to `most`; low ones are popular. */
static inline uint64_t random_id(uint64_t *seed, uint64_t most)
{
	return 1 + random_below(seed, 1 + random_below(seed, 1 + random_below(seed, most)));
}

/* From 1 byte to 4 KiB, fixed for an id. */
static inline uint64_t size_of(uint64_t id)
{
	uint64_t bound = (uint64_t)2 << random_below(&id, 12);

	return 1 + random_below(&id, bound);
}

static inline void host_drop(struct host *host, uint64_t id)
{
	host->bytes -= host->files[id].size;
	host->files[id].size = 0;
	host->files[id].cached = false;
}

static inline int host_evict(void *context, uint64_t id)
{
	struct host *host = context;

	assert_true(id < HOST_FILES && host->files[id].cached);
	if (host->files[id].busy) {
		host->refusals++;
		return -EBUSY;
	}
	host_drop(host, id);
	host->evictions++;
	host->last_victim = id;
	host->history = host->history * 1000003 + id;
	return 0;
}

static inline int host_prefetch(void *context, uint64_t id)
{
	struct host *host = context;

	assert_true(id < HOST_FILES && !host->files[id].cached);
	if (host->files[id].deleted)
		return -ENOENT;
	if (host->files[id].fetching)
		return -EEXIST;
	if (host->fetch_count == HOST_FETCHES)
		return -EAGAIN;
	host->files[id].fetching = true;
	host->fetches[host->fetch_count++] = id;
	return 0;
}

static inline uint32_t host_partition_of(void *context, uint64_t id)
{
	return ((struct host *)context)->files[id].partition;
}

static inline void host_name_policy(struct host *host, const char *policy)
{
	(void)snprintf(host->config.policy.name, sizeof(host->config.policy.name), "%s", policy);
}

static inline int host_configure(struct host *host, const char *policy, uint64_t capacity)
{
	struct problem problem;

	host_name_policy(host, policy);
	host->capacity = capacity;
	return engine_configure(host->engine, &host->config, capacity, &problem);
}

static inline void host_start_engine(struct host *host)
{
	struct engine_host functions = { .context = host,
					 .evict = host_evict,
					 .prefetch = host_prefetch,
					 .partition_of = host_partition_of };
	struct problem problem;

	assert_int_equal(
		engine_create(&host->config, host->capacity, &functions, &host->engine, &problem),
		0);
}

static inline struct host *host_create(const char *policy, uint64_t capacity)
{
	struct host *host = calloc(1, sizeof(*host));

	assert_non_null(host);
	host->config.cache.high_watermark = 1;
	host->config.cache.low_watermark = 1;
	host->capacity = capacity;
	host_name_policy(host, policy);
	host_start_engine(host);
	return host;
}

static inline void host_destroy(struct host *host)
{
	engine_destroy(host->engine);
	free(host->state);
	free(host);
}

static inline void host_admit(struct host *host, uint64_t id, uint64_t size)
{
	assert_int_equal(engine_admit(host->engine, id, size), 0);
	host->bytes += size - host->files[id].size;
	host->files[id].size = size;
	host->files[id].cached = true;
}

static inline void host_make_room(struct host *host, uint64_t id, uint64_t bytes)
{
	uint64_t before = host->bytes, freed = engine_make_room(host->engine, id, bytes);

	assert_int_equal(freed, before - host->bytes);
	if (id && host->config.partitions.count)
		return;
	for (size_t i = 0; freed < bytes && i < HOST_FILES; i++)
		assert_true(!host->files[i].size || host->files[i].busy);
}

/* The end of a fetch. */
static inline void host_finish_fetch(struct host *host, uint64_t id, uint64_t size)
{
	host->files[id].fetching = false;
	if (host->files[id].cached)
		return;
	if (host->bytes + size > host->capacity)
		host_make_room(host, id, host->bytes + size - host->capacity);
	if (host->bytes + size > host->capacity && host->config.partitions.count)
		return;
	host_admit(host, id, size);
	engine_clean(host->engine);
}

static inline bool host_request(struct host *host, uint64_t id, uint64_t size)
{
	struct engine_access access = { .id = id,
					.size = size,
					.partition = host->files[id].partition };
	bool hit = engine_access(host->engine, &access);

	assert_int_equal(hit, host->files[id].cached);
	if (!hit && size <= host->capacity)
		host_finish_fetch(host, id, size);
	return hit;
}

static inline int host_write(void *context, const void *bytes, size_t count)
{
	struct host *host = context;

	host->state = realloc(host->state, host->state_length + count);
	assert_non_null(host->state);
	memcpy(host->state + host->state_length, bytes, count);
	host->state_length += count;
	return 0;
}

static inline int host_read(void *context, void *bytes, size_t count)
{
	struct host *host = context;

	if (count > host->state_length - host->state_position)
		return -ENODATA;
	memcpy(bytes, host->state + host->state_position, count);
	host->state_position += count;
	return 0;
}

static inline bool host_has(void *context, uint64_t id)
{
	return id < HOST_FILES && ((struct host *)context)->files[id].cached;
}

static inline void host_save(struct host *host)
{
	host->state_length = 0;
	assert_int_equal(engine_save(host->engine, host_write, host), 0);
}

/* Starts anew from the saved state, as a remount does. Returns what engine_load() did. */
static inline int host_restart(struct host *host)
{
	int error;

	engine_destroy(host->engine);
	host_start_engine(host);
	host->state_position = 0;
	error = engine_load(host->engine, host_read, host_has, host);
	for (uint64_t id = 0; id < HOST_FILES; id++)
		if (host->files[id].cached)
			host_admit(host, id, host->files[id].size);
	return error;
}
