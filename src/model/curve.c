#include <larder/model/curve.h>

#include <assert.h>
#include <jansson.h>
#include <math.h>

#include "histogram.h"

#define EVEN_STEPS  100
#define SMALL_STEPS 12 /* each is √2 below the next */
#define FAR_STEP    1.125

static void add_size(struct curve *curve, uint64_t size)
{
	if (!curve->count || size > curve->points[curve->count - 1].size)
		curve->points[curve->count++] = (struct curve_point){ .size = size };
}

void curve_init(struct curve *curve, uint64_t requests, uint64_t least, uint64_t everything)
{
	curve->requests = requests;
	curve->count = 0;
	if (!requests)
		return;
	for (int step = 1 - SMALL_STEPS; step < EVEN_STEPS; step++) {
		double steps = step < 1 ? exp2((step - 1) / 2.0) : step;
		uint64_t size = share_of(everything, steps / EVEN_STEPS);

		size = histogram_edge(histogram_bucket(size));
		if (size < everything && (step >= 1 || size >= least))
			add_size(curve, size);
	}
	add_size(curve, everything);
}

void curve_init_around(struct curve *curve, uint64_t capacity)
{
	double size = 0;

	curve->count = 0;
	add_size(curve, 0);
	for (int step = 1; step < CURVE_MAX_POINTS; step++) {
		size = step <= EVEN_STEPS ? (double)capacity * step / EVEN_STEPS : size * FAR_STEP;
		if (size < (double)HISTOGRAM_MAX_SIZE)
			add_size(curve, histogram_edge(histogram_bucket((uint64_t)size)));
	}
}

struct curve_point curve_at(const struct curve *curve, uint64_t size)
{
	const struct curve_point *right = curve->points, *left;
	double along;

	assert(curve->count > 0);
	while (right->size < size && right + 1 < curve->points + curve->count)
		right++;
	if (right == curve->points || right->size <= size)
		return (struct curve_point){ size, right->miss_ratio, right->byte_miss_ratio };
	left = right - 1;
	along = (double)(size - left->size) / (double)(right->size - left->size);
	return (struct curve_point){
		size,
		left->miss_ratio + along * (right->miss_ratio - left->miss_ratio),
		left->byte_miss_ratio + along * (right->byte_miss_ratio - left->byte_miss_ratio),
	};
}

static json_t *point_json(const struct curve_point *point)
{
	return json_pack("{sI sf sf}", "size_bytes", (json_int_t)point->size, "miss_ratio",
			 point->miss_ratio, "byte_miss_ratio", point->byte_miss_ratio);
}

char *curve_json(const struct curve *curve)
{
	json_t *object = json_pack("{sI s[]}", "requests", (json_int_t)curve->requests, "points");
	json_t *points = json_object_get(object, "points");
	char *text = NULL;
	size_t done = 0;

	while (done < curve->count &&
	       json_array_append_new(points, point_json(&curve->points[done])) == 0)
		done++;
	if (object && done == curve->count)
		text = json_dumps(object, JSON_REAL_PRECISION(9));
	json_decref(object);
	return text;
}
