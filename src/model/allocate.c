#include <larder/model/allocate.h>

#include <assert.h>

#include <larder/base/util.h>

/*
 * A curve is only an estimate from the past, so a claim earns this fraction more if there is room.
 */
#define HEADROOM 0.25
/* A target that no size meets gets this fraction of the possible gain; the rest costs too much. */
#define BEST_EFFORT 0.98
/* A working set fits in a share that brings this much of what any size would. */
#define FITTING 0.9
/* A scanner reads more than the whole cache, and would miss this often if it had all of it. */
#define SCANNING 0.98

struct division {
	struct claim *const *claims;
	size_t count;
	uint64_t left;
	bool smooth;
};

static double weigh(struct weights weights, struct curve_point point)
{
	return weights.misses * point.miss_ratio + weights.byte_misses * point.byte_miss_ratio;
}

static uint64_t size_limit(const struct division *division, const struct claim *claim)
{
	return MAX(MIN(claim->share + division->left, claim->most), claim->share);
}

/* Raises a claim's share towards `size`, as far as its limit and the free space allow. */
static void grow(struct division *division, struct claim *claim, uint64_t size)
{
	size = MAX(MIN(size, size_limit(division, claim)), claim->share);
	assert(size - claim->share <= division->left);
	division->left -= size - claim->share;
	claim->share = size;
}

/* The number of points of a claim's curve that lie within its size limit, or just beyond. */
static size_t usable_points(const struct division *division, const struct claim *claim)
{
	size_t count = 1;

	if (division->smooth)
		return claim->curve.count;
	while (count < claim->curve.count &&
	       claim->curve.points[count - 1].size < size_limit(division, claim))
		count++;
	return count;
}

static void serve_target(struct division *division, struct claim *claim, struct target target)
{
	const struct curve_point *points = claim->curve.points;
	size_t count = usable_points(division, claim), i = 0;
	double worst = weigh(target.weights, points[0]), best = worst;

	for (size_t j = 1; j < count; j++)
		best = MIN(best, weigh(target.weights, points[j]));
	if (best > target.most)
		target.most = worst - BEST_EFFORT * (worst - best);
	while (i + 1 < count && weigh(target.weights, points[i]) > target.most)
		i++;
	grow(division, claim, points[i].size);
}

static void find_corner(const struct division *division, struct claim *claim)
{
	double cost = weigh(claim->cost, curve_at(&claim->curve, claim->share));
	size_t count = usable_points(division, claim);

	claim->corner = claim->share;
	claim->slope = 0;
	for (size_t i = 0; i < count && claim->share < size_limit(division, claim); i++) {
		struct curve_point point = claim->curve.points[i];
		double saving = cost - weigh(claim->cost, point);

		if (point.size > claim->share &&
		    saving > claim->slope * (double)(point.size - claim->share)) {
			claim->corner = point.size;
			claim->slope = saving / (double)(point.size - claim->share);
		}
	}
}

static void walk_hulls(struct division *division)
{
	for (size_t i = 0; i < division->count; i++)
		find_corner(division, division->claims[i]);
	while (division->left) {
		struct claim *best = NULL;

		for (size_t i = 0; i < division->count; i++) {
			struct claim *claim = division->claims[i];

			if (!division->smooth && claim->corner > size_limit(division, claim))
				find_corner(division, claim);
			if (claim->slope > (best ? best->slope : 0))
				best = claim;
		}
		if (!best)
			return;
		grow(division, best, best->corner);
		find_corner(division, best);
	}
}

static bool fits(const struct claim *claim)
{
	const struct curve *curve = &claim->curve;
	double worst = weigh(claim->cost, curve->points[0]);

	return worst - weigh(claim->cost, curve_at(curve, claim->share)) >=
	       FITTING * (worst - weigh(claim->cost, curve->points[curve->count - 1]));
}

/*
 * A scanner that loops over far more than the cache gains a little from every byte, and if it is
 * fast, more than others do from their last ones. So working sets that fit are served first, as if
 * no policy were smooth, and only the rest is divided along the whole hulls.
 */
static void serve_curves(struct division *division)
{
	bool smooth = division->smooth;

	division->smooth = false;
	walk_hulls(division);
	if (!smooth)
		return;
	for (size_t i = 0; i < division->count; i++) {
		struct claim *claim = division->claims[i];

		if (!fits(claim)) {
			division->left += claim->share - claim->earned;
			claim->share = claim->earned;
		}
	}
	division->smooth = true;
	walk_hulls(division);
}

typedef uint64_t ceiling_fn(const struct claim *claim);

static uint64_t with_headroom(const struct claim *claim)
{
	return MIN(claim->earned + share_of(claim->earned, HEADROOM), claim->most);
}

static uint64_t footprint(const struct claim *claim)
{
	return MIN(claim->footprint, claim->most);
}

static uint64_t most(const struct claim *claim)
{
	return claim->most;
}

/* Gives equally to all that are below their ceilings. Each round fills one of them, or ends it. */
static void share_evenly(struct division *division, ceiling_fn *ceiling)
{
	for (;;) {
		uint64_t takers = 0, each;

		for (size_t i = 0; i < division->count; i++)
			takers += division->claims[i]->share < ceiling(division->claims[i]);
		each = takers ? division->left / takers : 0;
		if (!each)
			return;
		for (size_t i = 0; i < division->count; i++) {
			struct claim *claim = division->claims[i];

			grow(division, claim, MIN(claim->share + each, ceiling(claim)));
		}
	}
}

static void note_earnings(const struct division *division)
{
	for (size_t i = 0; i < division->count; i++)
		division->claims[i]->earned = division->claims[i]->share;
}

static bool is_scanner(const struct claim *claim, uint64_t capacity)
{
	return claim->footprint > capacity &&
	       curve_at(&claim->curve, capacity).miss_ratio >= SCANNING;
}

/*
 * A guarantee by the curves alone would cost misses, since they undervalue what a better policy
 * than LRU gains from space. So a working set that fits gets one only beside a scanner.
 */
static void shield_from_scanners(const struct division *division, uint64_t capacity)
{
	bool scanned = false;

	for (size_t i = 0; i < division->count; i++)
		scanned |= is_scanner(division->claims[i], capacity);
	for (size_t i = 0; i < division->count && scanned; i++) {
		struct claim *claim = division->claims[i];

		if (!is_scanner(claim, capacity) && fits(claim))
			claim->guaranteed = claim->share;
	}
}

void allocate(struct claim *const *claims, size_t count, uint64_t capacity, bool smooth)
{
	struct division division = { claims, count, capacity, smooth };

	for (size_t i = 0; i < count; i++) {
		claims[i]->share = 0;
		grow(&division, claims[i], claims[i]->least);
	}
	for (size_t i = 0; i < count; i++)
		for (size_t j = 0; j < CLAIM_TARGETS; j++)
			serve_target(&division, claims[i], claims[i]->targets[j]);
	note_earnings(&division);
	for (size_t i = 0; i < count; i++)
		claims[i]->guaranteed = claims[i]->share;
	serve_curves(&division);
	note_earnings(&division);
	share_evenly(&division, with_headroom);
	note_earnings(&division);
	share_evenly(&division, footprint);
	shield_from_scanners(&division, capacity);
	share_evenly(&division, most);
}
