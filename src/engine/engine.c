#include <larder/engine.h>

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <larder/cache.h>
#include <larder/util.h>

#define STATE_VERSION 1

struct engine {
	struct engine_host host;
	struct cache *cache;
	uint64_t capacity, high, low; /* bytes */
};

const char *engine_policy_name(size_t index)
{
	return policy_at(index) ? policy_name(policy_at(index)) : NULL;
}

int engine_check_config(const struct config *config, struct problem *problem)
{
	char names[256] = "";

	if (policy_find(config->policy.name))
		return 0;
	for (size_t i = 0; policy_at(i); i++) {
		size_t length = strlen(names);

		(void)snprintf(names + length, sizeof(names) - length, "%s%s", i ? ", " : "",
			       policy_name(policy_at(i)));
	}
	return problem_set(problem, -EINVAL, "policy.name: there is no policy '%s'; use one of %s",
			   config->policy.name, names);
}

static int out_of_memory(struct problem *problem)
{
	return problem_set(problem, -ENOMEM, "there is not enough memory for the eviction policy");
}

int engine_configure(struct engine *engine, const struct config *config, uint64_t capacity,
		     struct problem *problem)
{
	int error = engine_check_config(config, problem);

	if (error)
		return error;
	if (cache_set_policy(engine->cache, policy_find(config->policy.name)) < 0)
		return out_of_memory(problem);
	engine->capacity = capacity;
	engine->high = share_of(capacity, config->cache.high_watermark);
	engine->low = share_of(capacity, config->cache.low_watermark);
	cache_set_capacity(engine->cache, engine->high);
	return 0;
}

static struct cache *create_cache(const struct engine *engine)
{
	return cache_create(policy_at(0), engine->high, engine->host.evict, engine->host.context);
}

int engine_create(const struct config *config, uint64_t capacity, const struct engine_host *host,
		  struct engine **result, struct problem *problem)
{
	struct engine *engine = calloc(1, sizeof(*engine));
	int error;

	if (!engine)
		return out_of_memory(problem);
	engine->host = *host;
	engine->cache = create_cache(engine);
	error = engine->cache ? engine_configure(engine, config, capacity, problem)
			      : out_of_memory(problem);
	if (error) {
		engine_destroy(engine);
		return error;
	}
	*result = engine;
	return 0;
}

void engine_destroy(struct engine *engine)
{
	if (!engine)
		return;
	cache_destroy(engine->cache);
	free(engine);
}

bool engine_access(struct engine *engine, const struct engine_access *access)
{
	return cache_access(engine->cache, access->id, access->size);
}

uint64_t engine_make_room(struct engine *engine, uint64_t id, uint64_t bytes)
{
	return cache_make_room(engine->cache, id, bytes);
}

int engine_admit(struct engine *engine, uint64_t id, uint64_t size)
{
	return cache_admit(engine->cache, id, size);
}

void engine_forget(struct engine *engine, uint64_t id)
{
	cache_forget(engine->cache, id);
}

bool engine_clean(struct engine *engine)
{
	uint64_t bytes = cache_bytes(engine->cache);

	return bytes > engine->high && cache_make_room(engine->cache, 0, bytes - engine->low) > 0;
}

const char *engine_active_policy(const struct engine *engine)
{
	return policy_name(cache_policy(engine->cache));
}

int engine_save(const struct engine *engine, engine_write_fn *write, void *context)
{
	struct stream stream = { .write = write, .context = context };

	stream_put(&stream, STATE_VERSION);
	cache_save(engine->cache, &stream);
	return stream_flush(&stream);
}

struct survey {
	bool (*is_cached)(void *context, uint64_t id);
	void *context;
};

static bool is_still_true(void *context, uint64_t id, bool cached)
{
	const struct survey *survey = context;

	return !cached || survey->is_cached(survey->context, id);
}

int engine_load(struct engine *engine, engine_read_fn *read,
		bool (*is_cached)(void *context, uint64_t id), void *context)
{
	struct stream stream = { .read = read, .context = context };
	struct cache *cache;

	if (stream_get(&stream, UINT64_MAX) != STATE_VERSION)
		return stream_fail(&stream, -EPROTONOSUPPORT);
	cache = create_cache(engine);
	if (!cache)
		return -ENOMEM;
	if (cache_load(cache, &stream) < 0 ||
	    stream_fail(&stream, cache_set_policy(cache, cache_policy(engine->cache))) < 0) {
		cache_destroy(cache);
		return stream.error;
	}
	cache_filter(cache, is_still_true, &(struct survey){ is_cached, context });
	cache_destroy(engine->cache);
	engine->cache = cache;
	return 0;
}
