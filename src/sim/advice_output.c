/* Advice for people, and for programs. */
#include <larder/sim/advice.h>

#include <inttypes.h>

#include <larder/base/clock.h>
#include <larder/base/units.h>

static const struct {
	const char *words, *field;
} size_names[ADVICE_SIZES] = {
	[ADVICE_HALF] = { "half", "half" },
	[ADVICE_NOW] = { "now", "now" },
	[ADVICE_TWICE] = { "twice", "twice" },
	[ADVICE_FOUR_TIMES] = { "four times", "four_times" },
};

static struct units_text duration(double seconds)
{
	struct units_text result;

	if (seconds >= 1)
		snprintf(result.text, sizeof(result.text), "%.1f s", seconds);
	else if (seconds >= 1e-3)
		snprintf(result.text, sizeof(result.text), "%.1f ms", seconds * 1e3);
	else
		snprintf(result.text, sizeof(result.text), "%.0f us", seconds * 1e6);
	return result;
}

static void print_shortage(const struct advice *advice, FILE *stream)
{
	fprintf(stream,
		"There is too little history for advice: of %" PRIu64 " open%s, %" PRIu64
		" came back to a file,\nand %d are needed. Use the files as usual, and ask "
		"again.\n",
		advice->requests, units_plural(advice->requests), advice->requests - advice->files,
		ADVICE_LEAST_REPEATS);
}

static void print_sizes(const struct advice *advice, FILE *stream)
{
	fprintf(stream, "From %" PRIu64 " opens of %" PRIu64 " file%s, %s in all:\n\n",
		advice->requests, advice->files, units_plural(advice->files),
		units_size(advice->bytes).text);
	fprintf(stream, "%-10s %10s %7s %10s %12s %14s\n", "cache", "size", "hits", "byte hits",
		"time a file", "hits on rerun");
	for (size_t i = 0; i < ADVICE_SIZES; i++) {
		const struct forecast *forecast = &advice->sizes[i];

		fprintf(stream, "%-10s %10s %6.1f%% %9.1f%% %12s %13.1f%%\n", size_names[i].words,
			units_size(forecast->size).text, 100 * forecast->hit_ratio,
			100 * forecast->byte_hit_ratio, duration(forecast->latency).text,
			100 * forecast->rerun_hit_ratio);
	}
	fputs("\nThe figures are for a cache that has filled. A rerun is the same work once more,\n"
	      "straight after resizing.\n",
	      stream);
	if (advice->question.prefetched >= 0.005)
		fprintf(stream,
			"Only the rerun counts on prefetching, which lately saved %.0f%% of the "
			"misses.\n",
			100 * advice->question.prefetched);
	if (advice->scripted)
		fputs("They are for policy.name alone, without policy.script.\n", stream);
	fputc('\n', stream);
}

static void print_size_for(const struct forecast *forecast, FILE *stream)
{
	fprintf(stream, ", set cache.size to %s: %.1f%% hits (%.1f%% on a rerun), %s a file.\n",
		units_size(forecast->size).text, 100 * forecast->hit_ratio,
		100 * forecast->rerun_hit_ratio, duration(forecast->latency).text);
}

static void print_goals(const struct advice *advice, FILE *stream)
{
	const struct advice_question *question = &advice->question;
	struct units_text ratio = units_percent(question->hit_ratio);
	struct units_text latency = duration((double)question->latency / SECOND);

	if (advice->for_hit_ratio.reached) {
		fprintf(stream, "For %s hits", ratio.text);
		print_size_for(&advice->for_hit_ratio.forecast, stream);
	} else if (question->hit_ratio > 0) {
		fprintf(stream, "No size reaches %s hits: with room for everything, %.1f%% hit.\n",
			ratio.text, 100 * advice->for_hit_ratio.forecast.hit_ratio);
	}
	if (advice->for_latency.reached) {
		fprintf(stream, "For %s a file", latency.text);
		print_size_for(&advice->for_latency.forecast, stream);
	} else if (question->latency) {
		fprintf(stream, "No size reaches %s a file: with room for everything, it is %s.\n",
			latency.text, duration(advice->for_latency.forecast.latency).text);
	}
	fprintf(stream, "More stops helping at %s, with %.1f%% hits%s.\n",
		units_size(advice->enough.size).text, 100 * advice->enough.hit_ratio,
		advice->enough.size <= question->capacity ? ", so the cache is large enough" : "");
}

static void print_policy(const struct advice_policy *policy, enum config_goal goal, FILE *stream)
{
	if (goal == CONFIG_GOAL_BYTES)
		fprintf(stream, "%s (%.1f%% byte hits)", policy->name,
			100 * policy->byte_hit_ratio);
	else if (goal == CONFIG_GOAL_FILES)
		fprintf(stream, "%s (%.1f%% hits)", policy->name, 100 * policy->hit_ratio);
	else
		fprintf(stream, "%s (%.1f%% hits, %s a file)", policy->name,
			100 * policy->hit_ratio, duration(policy->latency).text);
}

static void print_policies(const struct advice *advice, FILE *stream)
{
	fputs("At the present size the best policy is ", stream);
	print_policy(&advice->policies[0], advice->goal, stream);
	if (advice->own_policy == 0) {
		fputs(", which is in use.\n", stream);
		return;
	}
	fputs(".\nThe one in use is ", stream);
	print_policy(&advice->policies[advice->own_policy], advice->goal, stream);
	if (advice->should_switch)
		fprintf(stream, ": set policy.name to %s.\n", advice->policies[0].name);
	else
		fputs(", which is close enough to keep.\n", stream);
}

void advice_print(const struct advice *advice, FILE *stream)
{
	if (!advice->enough_history) {
		print_shortage(advice, stream);
		return;
	}
	print_sizes(advice, stream);
	print_goals(advice, stream);
	print_policies(advice, stream);
}

static json_t *forecast_json(const struct forecast *forecast)
{
	return json_pack("{sI sf sf sf sf}", "size_bytes", (json_int_t)forecast->size, "hit_ratio",
			 forecast->hit_ratio, "byte_hit_ratio", forecast->byte_hit_ratio,
			 "latency_seconds", forecast->latency, "rerun_hit_ratio",
			 forecast->rerun_hit_ratio);
}

static json_t *goal_json(const struct advice_goal *goal, double target)
{
	json_t *object = forecast_json(&goal->forecast);

	if (json_object_update_new(
		    object, json_pack("{sf sb}", "target", target, "reached", goal->reached))) {
		json_decref(object);
		return NULL;
	}
	return object;
}

static int add_policies(json_t *object, const struct advice *advice)
{
	int failed = json_object_update_new(
		object,
		json_pack("{ss ss sb s[]}", "policy", advice->policies[advice->own_policy].name,
			  "best_policy", advice->policies[0].name, "should_switch",
			  advice->should_switch, "policies"));

	for (size_t i = 0; i < advice->policy_count; i++) {
		const struct advice_policy *policy = &advice->policies[i];

		failed |= json_array_append_new(json_object_get(object, "policies"),
						json_pack("{ss sf sf sf}", "policy", policy->name,
							  "hit_ratio", policy->hit_ratio,
							  "byte_hit_ratio", policy->byte_hit_ratio,
							  "latency_seconds", policy->latency));
	}
	return failed;
}

static int add_findings(json_t *object, const struct advice *advice)
{
	const struct advice_question *question = &advice->question;
	int failed = 0;

	for (size_t i = 0; i < ADVICE_SIZES; i++)
		failed |= json_object_set_new(object, size_names[i].field,
					      forecast_json(&advice->sizes[i]));
	failed |= json_object_set_new(object, "prefetched", json_real(question->prefetched));
	failed |= json_object_set_new(object, "enough", forecast_json(&advice->enough));
	if (question->hit_ratio > 0)
		failed |=
			json_object_set_new(object, "for_hit_ratio",
					    goal_json(&advice->for_hit_ratio, question->hit_ratio));
	if (question->latency)
		failed |= json_object_set_new(
			object, "for_latency",
			goal_json(&advice->for_latency, (double)question->latency / SECOND));
	return failed | add_policies(object, advice);
}

json_t *advice_json(const struct advice *advice)
{
	json_t *object =
		json_pack("{sb sI sI sI}", "enough_history", advice->enough_history, "requests",
			  (json_int_t)advice->requests, "files", (json_int_t)advice->files,
			  "unique_bytes", (json_int_t)advice->bytes);

	if (advice->enough_history && add_findings(object, advice)) {
		json_decref(object);
		return NULL;
	}
	return object;
}
