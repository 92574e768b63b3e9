#include "outcomes.h"

#include <inttypes.h>
#include <math.h>

#include <larder/base/units.h>

static double ratio(uint64_t part, uint64_t whole)
{
	return whole ? (double)part / (double)whole : 0;
}

struct figures {
	double misses, byte_misses, repeat_hits, repeat_byte_hits;
	double gain, byte_gain; /* NAN where FIFO has no hits */
};

static double gain(uint64_t hits, uint64_t fifo_hits)
{
	return fifo_hits ? ratio(hits, fifo_hits) - 1 : NAN;
}

static struct figures figures_of(const struct outcome *outcome, const struct trace *trace)
{
	uint64_t hits = trace->count - outcome->result.misses;
	uint64_t hit_bytes = trace->bytes - outcome->result.missed_bytes;

	return (struct figures){
		.misses = ratio(outcome->result.misses, trace->count),
		.byte_misses = ratio(outcome->result.missed_bytes, trace->bytes),
		.repeat_hits = ratio(hits, trace->count - trace->keys),
		.repeat_byte_hits = ratio(hit_bytes, trace->bytes - trace->unique_bytes),
		.gain = gain(hits, trace->count - outcome->fifo.misses),
		.byte_gain = gain(hit_bytes, trace->bytes - outcome->fifo.missed_bytes),
	};
}

static void print_gain(double value, int width)
{
	if (isnan(value))
		printf(" %*s", width, "-");
	else
		printf(" %+*.1f%%", width - 1, 100 * value);
}

static void print_partitions(const struct outcome *outcome)
{
	for (size_t i = 0; i < partition_rows(outcome->partitions); i++) {
		const struct sim_partition *row = &outcome->result.partitions[i];

		if (row->requests)
			printf("%8s %10s %7.4f  in %s\n", "", units_size(row->bytes).text,
			       ratio(row->misses, row->requests),
			       partition_row_name(outcome->partitions, i));
	}
}

void outcomes_print(const struct outcome *outcomes, size_t count, const struct trace *trace)
{
	printf("%zu request%s for %" PRIu32 " file%s, %s in all\n\n", trace->count,
	       units_plural(trace->count), trace->keys, units_plural(trace->keys),
	       units_size(trace->unique_bytes).text);
	printf("%-8s %10s %7s %11s %7s %7s %10s %11s\n", "policy", "size", "misses", "byte misses",
	       "H", "Hd", "H vs FIFO", "Hd vs FIFO");
	for (size_t i = 0; i < count; i++) {
		struct figures figures = figures_of(&outcomes[i], trace);

		printf("%-8s %10s %7.4f %11.4f %7.4f %7.4f", outcomes[i].policy,
		       units_size(outcomes[i].capacity).text, figures.misses, figures.byte_misses,
		       figures.repeat_hits, figures.repeat_byte_hits);
		print_gain(figures.gain, 10);
		print_gain(figures.byte_gain, 11);
		putchar('\n');
		print_partitions(&outcomes[i]);
	}
}

/* An outcome has this field only if there are partitions. */
static int add_partitions(json_t *object, const struct outcome *outcome)
{
	size_t rows = partition_rows(outcome->partitions);
	int failed = rows ? json_object_set_new(object, "partitions", json_object()) : 0;

	for (size_t i = 0; i < rows; i++) {
		const struct sim_partition *row = &outcome->result.partitions[i];

		failed |= json_object_set_new(
			json_object_get(object, "partitions"),
			partition_row_name(outcome->partitions, i),
			json_pack("{sI sI sf sI sI}", "requests", (json_int_t)row->requests,
				  "misses", (json_int_t)row->misses, "miss_ratio",
				  ratio(row->misses, row->requests), "cached_bytes",
				  (json_int_t)row->bytes, "share_bytes", (json_int_t)row->share));
	}
	return failed;
}

static json_t *outcome_json(const struct outcome *outcome, const struct trace *trace)
{
	const struct sim_result *result = &outcome->result;
	struct figures figures = figures_of(outcome, trace);
	uint64_t fetched = result->missed_bytes + result->prefetched_bytes;

	/* json_real() gives NULL for NAN, and "o?" turns that into null. */
	/* clang-format off */
	return json_pack("{ss sI sI sI sf sf sf sf so? so? sI sI sI sI sI sI sI}",
		"policy", outcome->policy,
		"size_bytes", (json_int_t)outcome->capacity,
		"requests", (json_int_t)trace->count,
		"misses", (json_int_t)result->misses,
		"miss_ratio", figures.misses,
		"byte_miss_ratio", figures.byte_misses,
		"repeat_hit_ratio", figures.repeat_hits,
		"repeat_byte_hit_ratio", figures.repeat_byte_hits,
		"gain_over_fifo", json_real(figures.gain),
		"byte_gain_over_fifo", json_real(figures.byte_gain),
		"fetched_bytes", (json_int_t)fetched,
		"prefetch_issued", (json_int_t)result->prefetches.issued,
		"prefetch_used", (json_int_t)result->prefetches.used,
		"prefetch_wasted_bytes", (json_int_t)result->prefetches.wasted_bytes,
		"script_errors", (json_int_t)result->script_errors,
		"mean_cached_bytes", (json_int_t)llround(result->mean_bytes),
		"peak_cached_bytes", (json_int_t)result->peak_bytes);
	/* clang-format on */
}

json_t *outcomes_json(const struct outcome *outcomes, size_t count, const struct trace *trace)
{
	json_t *array = json_array();

	for (size_t i = 0; i < count; i++) {
		if (json_array_append_new(array, outcome_json(&outcomes[i], trace)) ||
		    add_partitions(json_array_get(array, i), &outcomes[i])) {
			json_decref(array);
			return NULL;
		}
	}
	return array;
}
