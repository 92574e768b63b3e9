/*
 * A thread for what the engine does once a second. A script runs here, without the engine's lock,
 * so the keeper goes on making room however slow it is.
 */
#include "private.h"

#include <stdlib.h>
#include <string.h>

#include <larder/base/thread.h>

/* The longest that a clean-up or a miss waits for a script's value(). */
#define RANKING_PATIENCE (50 * MILLISECOND)
/* The same at the start, when the script must first be run. */
#define FIRST_PATIENCE SECOND
/* After a tick that took most of a second, or more. */
#define LEAST_REST (100 * MILLISECOND)

/* The scan is skipped while nothing is read. */
static void publish_fans(struct store *store)
{
	struct ticker *ticker = &store->ticker;
	struct fans fans;

	lock_acquire(&store->lock);
	uint64_t opens = store->hits + store->misses;

	events_deliver(store);
	lock_release(&store->lock);
	if (opens == ticker->opens)
		return;
	engine_drop_finished_fans(store->keeper.engine);
	engine_fans(store->keeper.engine, &fans);

	char *text = fans_json(&fans);

	if (!text)
		return;
	ticker->opens = opens;
	lock_acquire(&store->lock);
	free(ticker->fans);
	ticker->fans = text;
	lock_release(&store->lock);
}

static struct engine_tick current_tick(struct store *store)
{
	const struct machine *machine = &store->ticker.machine;
	struct store_stats stats;

	store_stats(store, &stats);
	return (struct engine_tick){
		.time = clock_wall(),
		.files = stats.cached_files,
		.bytes = stats.cached_bytes,
		.capacity = stats.capacity_bytes,
		.hits = stats.hits,
		.misses = stats.misses,
		.cpu = machine->cpu,
		.memory = machine->memory,
	};
}

static void run_script(struct store *store)
{
	/* The config changes only under both locks. */
	if (*store->config.policy.script)
		machine_update(&store->ticker.machine);

	struct engine_tick tick = current_tick(store);

	leavers_note_script(store);
	if (engine_tick(store->keeper.engine, &tick))
		store->keeper.unsaved = true;
	lock_acquire(&store->lock);
	store->ticker.script_errors = engine_script_errors(store->keeper.engine);
	lock_release(&store->lock);
	leavers_note_script(store);
}

static void rank(struct store *store)
{
	struct engine_tick tick = current_tick(store);

	engine_rank(store->keeper.engine, &tick);
	store->ticker.ranking_wanted = false;
	pthread_cond_signal(&store->ticker.ranked);
}

static void judge_leaver(struct store *store)
{
	struct engine_tick tick = current_tick(store);

	leavers_judge_next(store, &tick);
}

static void ask_for_ranking(struct store *store, int64_t patience)
{
	struct ticker *ticker = &store->ticker;
	int64_t deadline = clock_monotonic() + patience;

	ticker->ranking_wanted = true;
	pthread_cond_signal(&ticker->wake);
	while (ticker->ranking_wanted &&
	       lock_wait_until(&ticker->ranked, &store->keeper.engine_lock, deadline) == 0)
		continue;
}

/* A script that is already late is not waited for again. */
void ticker_await_ranking(struct store *store, bool short_of_room)
{
	if (!store->ticker.ranking_wanted && !store->ticker.stopping &&
	    engine_wants_ranking(store->keeper.engine, short_of_room))
		ask_for_ranking(store, RANKING_PATIENCE);
}

static void *tick(void *argument)
{
	struct store *store = argument;
	struct ticker *ticker = &store->ticker;
	int64_t due = 0;

	lock_acquire(&store->keeper.engine_lock);
	while (!ticker->stopping) {
		if (!store->keeper.loaded) {
			lock_wait(&ticker->wake, &store->keeper.engine_lock);
		} else if (clock_monotonic() >= due) {
			due = clock_monotonic() + SECOND;
			publish_fans(store);
			run_script(store);
			due = MAX(due, clock_monotonic() + LEAST_REST);
		} else if (ticker->ranking_wanted) {
			rank(store);
		} else if (leavers_await_judgement(store)) {
			judge_leaver(store);
		} else {
			lock_wait_until(&ticker->wake, &store->keeper.engine_lock, due);
		}
	}
	lock_release(&store->keeper.engine_lock);
	return NULL;
}

/* Until a script has run, the engine cannot tell whether it orders the victims. */
void ticker_begin(struct store *store)
{
	lock_acquire(&store->lock);
	bool must_clean = space_is_high(store);
	lock_release(&store->lock);

	pthread_cond_signal(&store->ticker.wake);
	if (must_clean && *store->config.policy.script && !store->ticker.stopping)
		ask_for_ranking(store, FIRST_PATIENCE);
}

int ticker_start(struct store *store, struct problem *problem)
{
	struct ticker *ticker = &store->ticker;
	int error = thread_start(&ticker->thread, "larder-ticker", tick, store);

	if (error)
		return thread_problem(problem, error);
	lock_acquire(&store->keeper.engine_lock);
	ticker->started = true;
	lock_release(&store->keeper.engine_lock);
	return 0;
}

void ticker_stop(struct store *store)
{
	struct ticker *ticker = &store->ticker;

	if (!ticker->started)
		return;
	lock_acquire(&store->keeper.engine_lock);
	ticker->stopping = true;
	pthread_cond_signal(&ticker->wake);
	lock_release(&store->keeper.engine_lock);
	pthread_join(ticker->thread, NULL);
	free(ticker->fans);
}

char *store_fans(struct store *store)
{
	lock_acquire(&store->lock);
	char *text = strdup(store->ticker.fans ?: "[]");
	lock_release(&store->lock);

	return text;
}
