#include <larder/daemon/metrics.h>

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/clock.h>
#include <larder/base/escape.h>

/* A metric is a counter if its name says so, and otherwise a gauge. */
struct metric {
	const char *field; /* of the stats */
	const char *name, *help;
};

static const struct metric of_mount[] = {
	{ "hits", "hits_total", "Opens for reading that found the whole file cached." },
	{ "misses", "misses_total", "Opens for reading that did not." },
	{ "fetched_bytes", "fetched_bytes_total", "Bytes read from the backing mount." },
	{ "written_bytes", "written_bytes_total", "Bytes written to the backing mount." },
	{ "backing_calls", "backing_calls_total", "Calls on the backing mount." },
	{ "backing_metadata_calls", "backing_metadata_calls_total",
	  "Calls on the backing mount that moved none of a file's bytes." },
	{ "backing_reads", "backing_reads_total", "Reads from the backing mount." },
	{ "backing_writes", "backing_writes_total", "Writes to the backing mount." },
	{ "backing_errors", "backing_errors_total",
	  "Calls on the backing mount that met trouble." },
	{ "backing_in_flight", "backing_in_flight",
	  "Calls on the backing mount that are waited for." },
	{ "cached_bytes", "cached_bytes", "What the copies take on disk." },
	{ "cached_files", "cached_files", "Files with a copy." },
	{ "capacity_bytes", "capacity_bytes", "The cache.size in effect." },
	{ "pinned_bytes", "pinned_bytes", "The full size of the pinned files." },
	{ "pinned_files", "pinned_files", "Files that are pinned." },
	{ "pending_files", "pending_files", "Files with changes that are not yet sent." },
	{ "pending_bytes", "pending_bytes", "Bytes that are not yet sent." },
	{ "refused_files", "refused_files", "Pending files that the backing mount has refused." },
	{ "conflicts", "conflicts_total", "Changes that met a change from elsewhere." },
	{ "evictions", "evictions_total", "Files and extents evicted." },
	{ "cleanups", "cleanups_total", "Clean-ups run." },
	{ "passthrough_opens", "passthrough_opens_total", "Opens whose reads the kernel served." },
	{ "prefetch_issued", "prefetch_issued_total", "Files fetched before they were asked for." },
	{ "prefetch_used", "prefetch_used_total", "Prefetched files that were then opened." },
	{ "prefetch_wasted_bytes", "prefetch_wasted_bytes_total", "Prefetched, and never read." },
	{ "listings_ahead", "listings_ahead_total",
	  "Directories listed before they were asked for." },
	{ "listings_ahead_used", "listings_ahead_used_total",
	  "Listings ahead that a client used." },
	{ "listings_ahead_wasted", "listings_ahead_wasted_total",
	  "Listings ahead that expired unused." },
	{ "revalidations_ahead", "revalidations_ahead_total",
	  "Files revalidated before they were asked for." },
	{ "revalidations_ahead_used", "revalidations_ahead_used_total",
	  "Revalidations ahead that a client used." },
	{ "revalidations_ahead_wasted", "revalidations_ahead_wasted_total",
	  "Revalidations ahead that expired unused." },
	{ "script_errors", "script_errors_total", "Failures of the policy script." },
	{ "tier_bytes", "tier_bytes_total", "Bytes that came from the shared tier." },
	{ "pid", "pid", "The process that answers requests." },
	{ "restarts", "restarts_total", "How often that process was replaced during the mount." },
	{ "uptime_seconds", "uptime_seconds", "The time since the mount began." },
	{ 0 },
};

static const struct metric of_partitions[] = {
	{ "hits", "partition_hits_total", "Hits in a partition." },
	{ "misses", "partition_misses_total", "Misses in a partition." },
	{ "cached_bytes", "partition_cached_bytes", "What a partition's copies take on disk." },
	{ "cached_files", "partition_cached_files", "Files with a copy in a partition." },
	{ "share_bytes", "partition_share_bytes", "A partition's present share of the cache." },
	{ "evictions", "partition_evictions_total", "Files and extents evicted from a partition." },
	{ 0 },
};

static const struct metric of_tier_servers[] = {
	{ "hits", "tier_server_hits_total", "Items that a server of the tier had." },
	{ "misses", "tier_server_misses_total", "Items that it had not." },
	{ "rejected", "tier_server_rejected_total", "Its values that were damaged or foreign." },
	{ "errors", "tier_server_errors_total", "Calls on it that failed." },
	{ "read_bytes", "tier_server_read_bytes_total", "Bytes read from it." },
	{ "written_bytes", "tier_server_written_bytes_total", "Bytes stored on it." },
	{ 0 },
};

struct page {
	FILE *stream;
	const char *mountpoint;
};

static void print_head(const struct page *page, const char *name, const char *type,
		       const char *help)
{
	fprintf(page->stream, "# HELP larder_%s %s\n# TYPE larder_%s %s\n", name, help, name, type);
}

static void print_label(const struct page *page, const char *prefix, const char *bytes)
{
	char text[ESCAPED_SIZE(PATH_MAX)];

	fprintf(page->stream, "%s=\"", prefix);
	for (const char *at = escape_text(text, sizeof(text), bytes ? bytes : ""); *at; at++)
		fprintf(page->stream, "%s%c", *at == '"' || *at == '\\' ? "\\" : "", *at);
	fputc('"', page->stream);
}

/* Up to the end of its first label. */
static void begin_sample(const struct page *page, const char *name, const char *suffix)
{
	fprintf(page->stream, "larder_%s%s", name, suffix);
	print_label(page, "{mountpoint", page->mountpoint);
}

static void end_sample(const struct page *page, uint64_t value)
{
	fprintf(page->stream, "} %" PRIu64 "\n", value);
}

static void print_metric_head(const struct page *page, const struct metric *metric)
{
	print_head(page, metric->name, strstr(metric->name, "_total") ? "counter" : "gauge",
		   metric->help);
}

static void print_mount(const struct page *page, const json_t *stats)
{
	const char *state = json_string_value(json_object_get(stats, "backing_state"));
	const char *health = json_string_value(json_object_get(stats, "health"));

	print_head(page, "policy_info", "gauge", "The policy that is set, and the one in charge.");
	begin_sample(page, "policy_info", "");
	print_label(page, ",policy", json_string_value(json_object_get(stats, "policy")));
	print_label(page, ",active_policy",
		    json_string_value(json_object_get(stats, "active_policy")));
	end_sample(page, 1);
	print_head(page, "backing_up", "gauge", "Whether the backing mount answers.");
	begin_sample(page, "backing_up", "");
	end_sample(page, state && strcmp(state, "up") == 0);
	print_head(page, "healthy", "gauge", "Whether the health that the stats give is fine.");
	begin_sample(page, "healthy", "");
	end_sample(page, !health || strcmp(health, "fine") == 0);

	for (const struct metric *metric = of_mount; metric->field; metric++) {
		const json_t *value = json_object_get(stats, metric->field);

		if (!value)
			continue;
		print_metric_head(page, metric);
		begin_sample(page, metric->name, "");
		end_sample(page, json_integer_value(value));
	}
}

static void print_miss_reasons(const struct page *page, json_t *reasons)
{
	const json_t *count;
	const char *reason;

	print_head(page, "miss_reasons_total", "counter", "Misses, by their reason.");
	json_object_foreach(reasons, reason, count) {
		begin_sample(page, "miss_reasons_total", "");
		print_label(page, ",reason", reason);
		end_sample(page, json_integer_value(count));
	}
}

static void print_partitions(const struct page *page, json_t *partitions)
{
	const json_t *partition;
	const char *name;

	for (const struct metric *metric = of_partitions; partitions && metric->field; metric++) {
		print_metric_head(page, metric);
		json_object_foreach(partitions, name, partition) {
			begin_sample(page, metric->name, "");
			print_label(page, ",partition", name);
			end_sample(page,
				   json_integer_value(json_object_get(partition, metric->field)));
		}
	}
}

static void begin_server_sample(const struct page *page, const char *name, const json_t *server)
{
	begin_sample(page, name, "");
	print_label(page, ",server", json_string_value(json_object_get(server, "address")));
}

static void print_tier_servers(const struct page *page, const json_t *servers)
{
	const json_t *server;
	size_t i;

	if (!servers)
		return;
	print_head(page, "tier_server_info", "gauge", "The state of a server of the tier.");
	json_array_foreach(servers, i, server) {
		begin_server_sample(page, "tier_server_info", server);
		print_label(page, ",state", json_string_value(json_object_get(server, "state")));
		end_sample(page, 1);
	}
	for (const struct metric *metric = of_tier_servers; metric->field; metric++) {
		print_metric_head(page, metric);
		json_array_foreach(servers, i, server) {
			begin_server_sample(page, metric->name, server);
			end_sample(page,
				   json_integer_value(json_object_get(server, metric->field)));
		}
	}
}

/* The count is the sum of the buckets as they were read, so the two always agree. */
static void print_histogram(const struct page *page, const char *name, const char *result,
			    const struct latency *latency)
{
	uint64_t count = 0;

	for (unsigned bucket = 0; bucket < LATENCY_BUCKETS; bucket++) {
		count += latency->counts[bucket];
		begin_sample(page, name, "_bucket");
		print_label(page, ",result", result);
		if (bucket < LATENCY_BUCKETS - 1)
			fprintf(page->stream, ",le=\"%g\"", (double)latency_bound(bucket) / SECOND);
		else
			print_label(page, ",le", "+Inf");
		end_sample(page, count);
	}
	begin_sample(page, name, "_sum");
	print_label(page, ",result", result);
	fprintf(page->stream, "} %.9f\n", (double)latency->nanoseconds / SECOND);
	begin_sample(page, name, "_count");
	print_label(page, ",result", result);
	end_sample(page, count);
}

static void print_histograms(const struct page *page, const char *name, const char *help,
			     const struct latency by_hit[2])
{
	print_head(page, name, "histogram", help);
	print_histogram(page, name, "hit", &by_hit[true]);
	print_histogram(page, name, "miss", &by_hit[false]);
}

char *metrics_render(const char *mountpoint, const json_t *stats,
		     const struct tree_latencies *latencies)
{
	char *text = NULL;
	size_t size;
	struct page page = { stats ? open_memstream(&text, &size) : NULL, mountpoint };

	if (!page.stream)
		return NULL;
	print_mount(&page, stats);
	print_miss_reasons(&page, json_object_get(stats, "miss_reasons"));
	print_partitions(&page, json_object_get(stats, "partitions"));
	print_tier_servers(&page, json_object_get(stats, "tier_servers"));
	if (latencies) {
		print_histograms(&page, "open_duration_seconds",
				 "How long an open for reading took in the daemon.",
				 latencies->opens);
		print_histograms(&page, "read_duration_seconds",
				 "How long a read took in the daemon, by the result of its open.",
				 latencies->reads);
	}
	if (fclose(page.stream) == 0)
		return text;
	free(text);
	return NULL;
}
