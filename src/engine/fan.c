/*
 * The policy "fan". A fan is a working set: files that are read repeatedly for a stretch of time.
 * The engine scans the timeline for the newest fan that has finished, and expires it: every file
 * with no access since the end of that fan is evicted, hot files excepted. When room is short
 * before then, files are evicted in LRU order.
 */
#include "private.h"

/* A scan is due when the accesses that it covers have grown by this part. */
#define SCAN_GROWTH 16

struct expiry {
	struct engine *engine;
	const struct fan *fan;
};

/* A file that has outlived one fan is probably hot, so it may sit out the next. */
static bool is_hot(const struct expiry *expiry, const struct timeline_file *file)
{
	uint64_t start = expiry->fan->start;

	return start > timeline_start(expiry->engine->timeline) && file->first < start &&
	       file->last >= start;
}

static void expire_file(void *context, const struct cache_file *cached)
{
	const struct expiry *expiry = context;
	const struct timeline *timeline = expiry->engine->timeline;
	const struct timeline_file *file = timeline_find(timeline, cached->id);
	bool finished;

	if (file)
		finished = file->last < expiry->fan->end && !is_hot(expiry, file);
	else /* the file was written, warmed, or read long ago */
		finished = cached->idle > timeline_end(timeline) - expiry->fan->end;
	if (finished)
		engine_evict_file(expiry->engine, cached->id);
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
	struct expiry expiry = { .engine = engine };
	struct fans fans;
	uint64_t now;

	if (!watch->enabled || watch->scanned == timeline_end(engine->timeline))
		return;
	now = watch->scanned = timeline_end(engine->timeline);
	fans_find(engine->timeline, watch->from, &fans);
	expiry.fan = last_finished(&fans, now);
	if (!expiry.fan || expiry.fan->end == watch->expired)
		return;
	watch->from = expiry.fan->start;
	watch->expired = expiry.fan->end;
	engine_visit_files(engine, expire_file, &expiry);
	prefetched_evict_overdue(&engine->prefetched, UINT64_MAX);
}

void engine_watch_fans(struct engine *engine)
{
	const struct fan_watch *watch = &engine->fan_watch;
	uint64_t now = timeline_end(engine->timeline);

	if (now - watch->scanned > MIN(now - watch->from, TIMELINE_LENGTH) / SCAN_GROWTH)
		engine_drop_finished_fans(engine);
}

void engine_fans(const struct engine *engine, struct fans *fans)
{
	fans->count = 0;
	if (engine->timeline)
		fans_find(engine->timeline, 0, fans);
}
