#include "health.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include <larder/backing/stats.h>
#include <larder/base/clock.h>
#include <larder/base/escape.h>
#include <larder/base/units.h>
#include <larder/base/util.h>
#include <larder/control/control.h>
#include <larder/tree/miss.h>

/* Trouble that has not come again for this long is over. */
#define RECENT	     (300 * SECOND)
#define LONG_SILENCE (3 * SECOND)
/* The cache is too small once this many opens, and a fifth of all, have missed evicted files. */
#define MANY_MISSES 50

struct symptoms {
	const json_t *stats;
	struct backing_stats backing;
	struct miss_counts misses;
	bool is_caching;
	int64_t now;
};

/* Returns whether there is trouble of one kind, and if so describes it. */
typedef bool check_fn(const struct symptoms *symptoms, struct problem *trouble);

static uint64_t number(const struct symptoms *symptoms, const char *field)
{
	return control_number(symptoms->stats, field);
}

static bool says(const json_t *object, const char *field, const char *word)
{
	const char *value = json_string_value(json_object_get(object, field));

	return value && strcmp(value, word) == 0;
}

static bool is_recent(const struct symptoms *symptoms, int64_t time)
{
	return time && symptoms->now - time < RECENT;
}

static bool check_outage(const struct symptoms *symptoms, struct problem *trouble)
{
	return says(symptoms->stats, "backing_state", "down") &&
	       problem_set(trouble, -1,
			   "the backing mount is down; mend it, and larder recovers by itself");
}

static bool check_refusals(const struct symptoms *symptoms, struct problem *trouble)
{
	uint64_t files = number(symptoms, "refused_files");

	return files && problem_set(trouble, -1,
				    "the backing mount has refused %" PRIu64
				    " file%s; 'larder pending' says why",
				    files, units_plural(files));
}

static bool check_silence(const struct symptoms *symptoms, struct problem *trouble)
{
	return symptoms->backing.silence >= LONG_SILENCE &&
	       problem_set(trouble, -1,
			   "the backing mount has not answered for %" PRId64
			   " s; check its server and link",
			   symptoms->backing.silence / SECOND);
}

static bool check_cache(const struct symptoms *symptoms, struct problem *trouble)
{
	return !symptoms->is_caching &&
	       problem_set(trouble, -1,
			   "nothing is cached; free or mend the cache's disk, and mount again");
}

static bool check_errors(const struct symptoms *symptoms, struct problem *trouble)
{
	const struct backing_stats *backing = &symptoms->backing;
	bool was_outage = backing->last_error == -EHOSTDOWN || backing->last_error == -ETIMEDOUT;

	return is_recent(symptoms, backing->last_error_time) && !was_outage &&
	       problem_set(trouble, -1, "the backing mount gave '%s' %" PRId64 " s ago; check it",
			   strerror(-backing->last_error),
			   (symptoms->now - backing->last_error_time) / SECOND);
}

static bool check_room(const struct symptoms *symptoms, struct problem *trouble)
{
	return is_recent(symptoms, symptoms->misses.last[MISS_NO_ROOM]) &&
	       problem_set(trouble, -1,
			   "files find no room in the cache; free space on its disk, lower "
			   "cache.min_free, or pin less");
}

static bool check_conflicts(const struct symptoms *symptoms, struct problem *trouble)
{
	uint64_t count = number(symptoms, "conflicts");

	return count && problem_set(trouble, -1,
				    "%" PRIu64 " conflict%s with changes from elsewhere; the log "
				    "names the copies to merge",
				    count, units_plural(count));
}

static bool check_tier(const struct symptoms *symptoms, struct problem *trouble)
{
	const json_t *server;
	size_t i;

	json_array_foreach(json_object_get(symptoms->stats, "tier_servers"), i, server)
		if (says(server, "state", "down"))
			return problem_set(trouble, -1, "the tier's server %s is down; start it",
					   json_string_value(json_object_get(server, "address")));
	return false;
}

static bool check_script(const struct symptoms *symptoms, struct problem *trouble)
{
	uint64_t count = number(symptoms, "script_errors");

	return count &&
	       problem_set(trouble, -1, "policy.script has failed %" PRIu64 " time%s; see the log",
			   count, units_plural(count));
}

static bool check_size(const struct symptoms *symptoms, struct problem *trouble)
{
	uint64_t evicted = symptoms->misses.all[MISS_EVICTED];
	uint64_t opens = MAX(number(symptoms, "hits") + number(symptoms, "misses"), evicted);

	return evicted >= MAX(MANY_MISSES, opens / 5) && number(symptoms, "evictions") &&
	       is_recent(symptoms, symptoms->misses.last[MISS_EVICTED]) &&
	       problem_set(trouble, -1,
			   "the cache is too small: %" PRIu64
			   "%% of opens were of evicted files; see 'larder advise'",
			   100 * evicted / opens);
}

int health_add(json_t *stats, struct daemon *daemon)
{
	/* The worst comes first. */
	static check_fn *const checks[] = {
		check_outage, check_refusals,  check_silence, check_cache,  check_errors,
		check_room,   check_conflicts, check_tier,    check_script, check_size,
	};
	const struct symptoms symptoms = {
		.stats = stats,
		.backing = backing_stats(daemon->backing),
		.misses = tree_misses(daemon->tree),
		.is_caching = store_is_caching(daemon->store),
		.now = clock_monotonic(),
	};
	struct problem trouble = { "fine" };
	char text[ESCAPED_SIZE(sizeof(trouble.text))];

	for (size_t i = 0; i < ARRAY_SIZE(checks) && !checks[i](&symptoms, &trouble); i++)
		continue;
	return json_object_set_new(stats, "health",
				   json_string(escape_text(text, sizeof(text), trouble.text)));
}
