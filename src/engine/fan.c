/* The policy "fan": besides evicting as LRU does, it drops the files of fans that have finished. */
#include "private.h"

/* A scan is due when the accesses that it covers have grown by this part. */
#define SCAN_GROWTH 16

struct sweep {
	struct engine *engine;
	const struct fan *fan;
};

/* A file that has outlived one fan is probably hot, so it may sit out the next. */
static bool is_hot(const struct sweep *sweep, const struct timeline_file *file)
{
	uint64_t start = sweep->fan->start;

	return start > timeline_start(sweep->engine->timeline) && file->first < start &&
	       file->last >= start;
}

static void sweep_file(void *context, const struct cache_file *cached)
{
	const struct sweep *sweep = context;
	const struct timeline *timeline = sweep->engine->timeline;
	const struct timeline_file *file = timeline_find(timeline, cached->id);
	bool finished;

	if (file)
		finished = file->last < sweep->fan->end && !is_hot(sweep, file);
	else /* it was written, or warmed, or read long ago */
		finished = cached->idle > timeline_end(timeline) - sweep->fan->end;
	if (finished)
		engine_evict_file(sweep->engine, cached->id);
}

/* The newest that has been silent for longer than any of its files was while it lasted. */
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
	struct sweep sweep = { .engine = engine };
	struct fans fans;
	uint64_t now;

	if (!watch->enabled || watch->scanned == timeline_end(engine->timeline))
		return;
	now = watch->scanned = timeline_end(engine->timeline);
	fans_find(engine->timeline, watch->from, &fans);
	sweep.fan = last_finished(&fans, now);
	if (!sweep.fan || sweep.fan->end == watch->swept)
		return;
	watch->from = sweep.fan->start;
	watch->swept = sweep.fan->end;
	engine_visit_files(engine, sweep_file, &sweep);
	guesses_evict_overdue(&engine->guesses, UINT64_MAX);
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
