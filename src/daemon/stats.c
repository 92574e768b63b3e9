#include "stats.h"

#include <unistd.h>

#include <larder/backing/stats.h>
#include <larder/base/clock.h>
#include <larder/base/escape.h>
#include <larder/tree/miss.h>
#include <larder/writeback/writeback.h>

#include "cluster.h"
#include "health.h"

static json_t *count(uint64_t value)
{
	return json_integer((json_int_t)value);
}

/* The field is there only if there are partitions. */
static int add_partitions(json_t *stats, const struct store_partitions *partitions,
			  const struct evictor_stats *evictor)
{
	int failed =
		partitions->count ? json_object_set_new(stats, "partitions", json_object()) : 0;

	for (size_t i = 0; i < partitions->count; i++) {
		const struct store_partition *partition = &partitions->list[i];
		const struct engine_partition *held = &evictor->partitions[i];

		failed |= json_object_set_new(
			json_object_get(stats, "partitions"), held->name,
			json_pack("{so so so so so so ss}", "hits", count(partition->hits),
				  "misses", count(partition->misses), "cached_bytes",
				  count(held->bytes), "cached_files", count(held->files),
				  "share_bytes", count(held->share), "evictions",
				  count(held->evictions), "active_policy", held->policy));
	}
	return failed;
}

static int add_guesses(json_t *stats, struct prefetch *prefetch)
{
	struct prefetch_stats guesses = prefetch_stats(prefetch);

	return json_object_update_new(
		stats,
		json_pack("{so so so so so so}", "listings_ahead", count(guesses.listings.issued),
			  "listings_ahead_used", count(guesses.listings.used),
			  "listings_ahead_wasted", count(guesses.listings.wasted),
			  "revalidations_ahead", count(guesses.revalidations.issued),
			  "revalidations_ahead_used", count(guesses.revalidations.used),
			  "revalidations_ahead_wasted", count(guesses.revalidations.wasted)));
}

static int add_write_back(json_t *stats, struct daemon *daemon)
{
	bool defers = daemon->options->config.write.mode == CONFIG_WRITE_BACK;
	struct writeback_stats pending;

	writeback_stats(daemon->writeback, &pending);
	return json_object_update_new(
		stats,
		json_pack("{ss so so so so}", "write_mode", defers ? "back" : "through",
			  "pending_files", count(pending.pending_files), "pending_bytes",
			  count(pending.pending_bytes), "refused_files",
			  count(pending.refused_files), "conflicts", count(pending.conflicts)));
}

static int add_miss_reasons(json_t *stats, const struct tree *tree)
{
	struct miss_counts misses = tree_misses(tree);
	json_t *reasons = json_object();
	int failed = 0;

	for (enum miss_reason reason = MISS_FIRST; reason < MISS_REASONS; reason++)
		failed |= json_object_set_new(reasons, miss_reason_name(reason),
					      count(misses.all[reason]));
	return failed | json_object_set_new(stats, "miss_reasons", reasons);
}

static int add_backing_calls(json_t *stats, struct backing *backing)
{
	struct backing_stats work = backing_stats(backing);
	uint64_t metadata = work.calls[BACKING_CALL_METADATA];
	uint64_t reads = work.calls[BACKING_CALL_READ], writes = work.calls[BACKING_CALL_WRITE];

	return json_object_update_new(
		stats, json_pack("{so so so so so so so}", "backing_calls",
				 count(metadata + reads + writes), "backing_metadata_calls",
				 count(metadata), "backing_reads", count(reads), "backing_writes",
				 count(writes), "backing_in_flight", count(work.in_flight),
				 "backing_errors", count(work.errors), "written_bytes",
				 count(work.written_bytes)));
}

static int add_process(json_t *stats, const struct daemon *daemon)
{
	char cache_dir[ESCAPED_SIZE(PATH_MAX)];

	return json_object_update_new(
		stats, json_pack("{so so so ss}", "pid", count(getpid()), "restarts",
				 count(daemon->restarts), "uptime_seconds",
				 count((clock_monotonic() - daemon->started) / SECOND), "cache_dir",
				 escape_text(cache_dir, sizeof(cache_dir), daemon->paths.cache)));
}

json_t *stats_collect(struct daemon *daemon)
{
	const struct session *session = daemon->session;
	json_t *stats = json_object();
	struct store_stats store;
	struct evictor_stats evictor;
	int failed = 0;

	evictor_stats(daemon->evictor, &store, &evictor);
	failed |= json_object_set_new(stats, "hits", count(store.hits));
	failed |= json_object_set_new(stats, "misses", count(store.misses));
	failed |= json_object_set_new(stats, "fetched_bytes", count(store.fetched_bytes));
	failed |= json_object_set_new(stats, "cached_bytes", count(store.cached_bytes));
	failed |= json_object_set_new(stats, "cached_files", count(store.cached_files));
	failed |= json_object_set_new(stats, "capacity_bytes", count(store.capacity_bytes));
	failed |= json_object_set_new(stats, "pinned_bytes", count(store.pinned_bytes));
	failed |= json_object_set_new(stats, "pinned_files", count(store.pinned_files));
	failed |= json_object_set_new(stats, "evictions", count(store.evictions));
	failed |= json_object_set_new(stats, "cleanups", count(evictor.cleanups));
	failed |= json_object_set_new(stats, "script_errors", count(evictor.script_errors));
	failed |= json_object_set_new(stats, "policy", json_string(store.policy));
	failed |= json_object_set_new(stats, "active_policy", json_string(evictor.active_policy));
	failed |=
		json_object_set_new(stats, "backing_state",
				    json_string(backing_is_down(daemon->backing) ? "down" : "up"));
	failed |= json_object_set_new(stats, "passthrough_opens",
				      count(session ? session_passthrough_opens(session) : 0));
	failed |= json_object_set_new(stats, "prefetch_issued", count(evictor.prefetch.issued));
	failed |= json_object_set_new(stats, "prefetch_used", count(evictor.prefetch.used));
	failed |= json_object_set_new(stats, "prefetch_wasted_bytes",
				      count(evictor.prefetch.wasted_bytes));
	failed |= add_miss_reasons(stats, daemon->tree);
	failed |= add_backing_calls(stats, daemon->backing);
	failed |= add_write_back(stats, daemon);
	failed |= add_guesses(stats, daemon->prefetch);
	failed |= add_partitions(stats, &store.partitions, &evictor);
	failed |= cluster_add_stats(daemon, stats);
	failed |= add_process(stats, daemon);
	failed |= health_add(stats, daemon);
	if (failed) {
		json_decref(stats);
		return NULL;
	}
	return stats;
}
