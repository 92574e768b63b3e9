/*
 * The policy "fan". A fan is a working set: files that are read repeatedly for a stretch of time.
 * The engine scans the timeline for the newest fan that has finished, and expires it: every file
 * with no access since the end of that fan is evicted, hot files excepted, as far as returns.h
 * allows. When room is short before then, files are evicted in LRU order.
 */
#include "private.h"

/* A scan is due when the accesses that it covers have grown by this part. */
#define SCAN_GROWTH 16
/* In accesses. A file that has been away for fewer proves nothing, however short its fan was. */
#define LEAST_ABSENCE	 4096
#define VOUCHED_PER_FILE 3

struct expiry {
	struct engine *engine;
	const struct fan *fan;
	uint64_t files, reread; /* the expired files, and those that were read more than once */
	uint64_t allowance;	/* how many more may be dropped */
	uint64_t due;		/* see returns_note_expired() */
};

/* A file that has outlived one fan is probably hot, so it may sit out the next. */
static bool is_hot(const struct expiry *expiry, const struct timeline_file *file)
{
	uint64_t start = expiry->fan->start;

	return start > timeline_start(expiry->engine->timeline) && file->first < start &&
	       file->last >= start;
}

static bool is_expired(const struct expiry *expiry, const struct cache_file *cached)
{
	const struct timeline *timeline = expiry->engine->timeline;
	const struct timeline_file *file = timeline_find(timeline, cached->id);

	if (file)
		return file->last < expiry->fan->end && !is_hot(expiry, file);
	/* The file was written, warmed, or read long ago. */
	return cached->idle > timeline_end(timeline) - expiry->fan->end;
}

static void count_file(void *context, const struct cache_file *cached)
{
	struct expiry *expiry = context;

	if (!is_expired(expiry, cached))
		return;
	expiry->files++;
	expiry->reread += cached->requests > 1;
}

static void expire_file(void *context, const struct cache_file *cached)
{
	struct expiry *expiry = context;
	struct engine *engine = expiry->engine;

	if (!is_expired(expiry, cached))
		return;

	bool dropped = expiry->allowance && engine_evict_file(engine, cached->id);

	expiry->allowance -= dropped;
	returns_note_expired(&engine->fan_watch.returns, cached->id, cached->size, dropped,
			     expiry->due);
}

static bool is_held(void *engine, uint64_t id)
{
	return members_holder(engine, id);
}

/*
 * How many files the fan's end vouches for. A fan's reuse gaps say when it has finished only if its
 * files were read repeatedly, and they say little about a much larger number of older files.
 */
static uint64_t vouched_for(const struct expiry *expiry)
{
	const struct fan *fan = expiry->fan;
	bool repeated =
		2 * expiry->reread > expiry->files && fan->end - fan->start >= 2 * fan->files;

	return repeated ? VOUCHED_PER_FILE * fan->files : 0;
}

/* The files have stayed away once as many accesses have passed again as they were in use for. */
static void expire(struct engine *engine, const struct fan *fan)
{
	struct fan_watch *watch = &engine->fan_watch;
	uint64_t span = MIN(fan->end - MIN(watch->expired, fan->start), TIMELINE_LENGTH);
	struct expiry expiry = { engine, fan,
				 .due = timeline_end(engine->timeline) + MAX(span, LEAST_ABSENCE) };

	watch->from = fan->start;
	watch->expired = fan->end;
	ghosts_filter(&watch->returns.spared, is_held, engine);
	engine_visit_files(engine, count_file, &expiry);
	expiry.allowance = returns_allowance(&watch->returns, vouched_for(&expiry));
	if (expiry.allowance)
		prefetched_evict_overdue(&engine->prefetched, UINT64_MAX);
	engine_visit_files(engine, expire_file, &expiry);
}

/* Returns the newest fan that has been idle for longer than its longest reuse gap, or NULL. */
static const struct fan *last_finished(const struct fans *fans, uint64_t now)
{
	for (size_t i = fans->count; i--;)
		if (now - fans->list[i].end > fans->list[i].longest_gap)
			return &fans->list[i];
	return NULL;
}

void engine_drop_finished_fans(struct engine *engine)
{
	struct fan_watch *watch = &engine->fan_watch;
	const struct fan *fan;
	struct fans fans;

	if (!watch->enabled || watch->scanned == timeline_end(engine->timeline))
		return;
	watch->scanned = timeline_end(engine->timeline);
	fans_find(engine->timeline, watch->from, &fans);
	fan = last_finished(&fans, watch->scanned);
	if (fan && fan->end != watch->expired)
		expire(engine, fan);
}

void engine_watch_fans(struct engine *engine, uint64_t id)
{
	struct fan_watch *watch = &engine->fan_watch;
	uint64_t now = timeline_end(engine->timeline);

	if (!watch->enabled)
		return;
	returns_note_access(&watch->returns, id, is_held(engine, id), now,
			    engine->high - MIN(engine_bytes(engine), engine->high));
	if (now - watch->scanned > MIN(now - watch->from, TIMELINE_LENGTH) / SCAN_GROWTH)
		engine_drop_finished_fans(engine);
}

void engine_fans(const struct engine *engine, struct fans *fans)
{
	fans->count = 0;
	if (engine->timeline)
		fans_find(engine->timeline, 0, fans);
}
