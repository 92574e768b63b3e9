#include "view.h"

#include <assert.h>

#include <larder/base/clock.h>
#include <larder/base/util.h>

#include "private.h"

static void lock(const struct engine *engine)
{
	if (engine->host.lock)
		engine->host.lock(engine->host.context);
}

static void unlock(const struct engine *engine)
{
	if (engine->host.unlock)
		engine->host.unlock(engine->host.context);
}

static double seconds(int64_t time)
{
	return (double)time / SECOND;
}

struct script_access view_access(const struct timeline *timeline, uint64_t position)
{
	const struct timeline_access *access = timeline_at(timeline, position);

	return (struct script_access){ seconds(access->time), access->number };
}

static struct script_access get_access(struct script_world *world, uint64_t index)
{
	const struct view *view = container_of(world, struct view, world);
	struct script_access access;

	lock(view->engine);
	access = view_access(view->engine->timeline, view->start + index);
	unlock(view->engine);
	return access;
}

static bool get_fan(struct script_world *world, size_t index, struct script_fan *result)
{
	struct view *view = container_of(world, struct view, world);
	const struct fan *fan;

	if (!view->has_fans) {
		lock(view->engine);
		engine_fans(view->engine, &view->fans);
		unlock(view->engine);
		view->has_fans = true;
	}
	if (index >= view->fans.count)
		return false;
	fan = &view->fans.list[index];
	*result = (struct script_fan){ seconds(fan->first_time), seconds(fan->last_time),
				       fan->files, fan->bytes };
	return true;
}

/* The curve runs straight from point to point, starting with a cache that holds nothing. */
static void get_miss_ratios(struct script_world *world, double size, double *files, double *bytes)
{
	struct view *view = container_of(world, struct view, world);
	struct curve_point left = { .miss_ratio = 1, .byte_miss_ratio = 1 };

	if (!view->has_curve) {
		lock(view->engine);
		engine_curve(view->engine, &view->curve);
		unlock(view->engine);
		view->has_curve = true;
	}
	for (size_t i = 0; i < view->curve.count && size > (double)left.size; i++) {
		const struct curve_point *right = &view->curve.points[i];
		double along =
			MIN((size - (double)left.size) / (double)(right->size - left.size), 1);

		left.miss_ratio += along * (right->miss_ratio - left.miss_ratio);
		left.byte_miss_ratio += along * (right->byte_miss_ratio - left.byte_miss_ratio);
		left.size = right->size;
	}
	*files = left.miss_ratio;
	*bytes = left.byte_miss_ratio;
}

void view_open(struct view *view, struct engine *engine, const struct engine_tick *tick)
{
	assert(engine->timeline);
	view->engine = engine;
	view->start = timeline_start(engine->timeline);
	view->has_fans = view->has_curve = false;
	view->world = (struct script_world){
		.now = seconds(tick->time),
		.files = tick->files,
		.bytes = tick->bytes,
		.capacity = tick->capacity,
		.hit_ratio = (double)tick->hits / (double)MAX(tick->hits + tick->misses, 1),
		.cpu = tick->cpu,
		.memory = tick->memory,
		.state = engine->program.state,
		.accesses = timeline_end(engine->timeline) - view->start,
		.access = get_access,
		.fan = get_fan,
		.miss_ratios = get_miss_ratios,
	};
	unlock(engine);
}

void view_close(struct view *view)
{
	lock(view->engine);
	view->engine->program.state = view->world.state;
}
