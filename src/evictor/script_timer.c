/*
 * The script timer is the thread for what the engine does once a second. The script runs here, with
 * the engine lock released, so the evictor's thread goes on making room however slow the script is.
 */
#include "private.h"

#include <stdlib.h>
#include <string.h>

#include <larder/base/thread.h>

/* The longest that a clean-up or a miss waits for a script's value(). */
#define RANKING_WAIT (50 * MILLISECOND)
/* The longest that the first clean-up waits for value(), when the script has yet to run. */
#define FIRST_RANKING_WAIT SECOND
/* The least time between the end of one tick and the start of the next. */
#define MIN_PAUSE (100 * MILLISECOND)

/* Renders the fans for evictor_fans(), unless no file was opened since the last time. */
static void publish_fans(struct evictor *evictor)
{
	struct script_timer *timer = &evictor->timer;
	struct store_stats stats;
	struct fans fans;

	assert_engine_locked_only(evictor);
	lock_acquire(evictor->store_lock);
	store_stats_locked(evictor->store, &stats);
	events_deliver(evictor);
	lock_release(evictor->store_lock);

	uint64_t opens = stats.hits + stats.misses;

	if (opens == timer->opens)
		return;
	engine_drop_finished_fans(evictor->engine);
	engine_fans(evictor->engine, &fans);

	char *text = fans_json(&fans);

	if (!text)
		return;
	timer->opens = opens;
	lock_acquire(evictor->store_lock);
	free(evictor->fans);
	evictor->fans = text;
	lock_release(evictor->store_lock);
}

static struct engine_tick current_tick(struct evictor *evictor)
{
	const struct machine *machine = &evictor->timer.machine;
	struct store_stats stats;

	store_stats(evictor->store, &stats);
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

static void run_script(struct evictor *evictor)
{
	assert_engine_locked_only(evictor);
	if (*evictor->config.policy.script)
		machine_update(&evictor->timer.machine);

	struct engine_tick tick = current_tick(evictor);

	demotion_note_script(evictor);
	if (engine_tick(evictor->engine, &tick))
		evictor->unsaved = true;
	lock_acquire(evictor->store_lock);
	evictor->stats.script_errors = engine_script_errors(evictor->engine);
	lock_release(evictor->store_lock);
	demotion_note_script(evictor);
}

static void rank(struct evictor *evictor)
{
	struct engine_tick tick = current_tick(evictor);

	assert_engine_locked_only(evictor);
	engine_rank(evictor->engine, &tick);
	evictor->timer.ranking_wanted = false;
	pthread_cond_signal(&evictor->timer.ranked);
}

static void decide_demotion(struct evictor *evictor)
{
	struct engine_tick tick = current_tick(evictor);

	demotion_decide_next(evictor, &tick);
}

static void ask_for_ranking(struct evictor *evictor, int64_t timeout)
{
	struct script_timer *timer = &evictor->timer;
	int64_t deadline = clock_monotonic() + timeout;

	timer->ranking_wanted = true;
	pthread_cond_signal(&timer->wake);
	while (timer->ranking_wanted &&
	       lock_wait_until(&timer->ranked, &evictor->engine_lock, deadline) == 0)
		continue;
}

/* A script that is already late is not waited for again. */
void script_timer_await_ranking(struct evictor *evictor, bool short_of_room)
{
	assert_engine_locked_only(evictor);
	if (!evictor->timer.ranking_wanted && !evictor->timer.stopping &&
	    engine_wants_ranking(evictor->engine, short_of_room))
		ask_for_ranking(evictor, RANKING_WAIT);
}

static void *run_timer(void *argument)
{
	struct evictor *evictor = argument;
	struct script_timer *timer = &evictor->timer;
	int64_t due = 0;

	lock_acquire(&evictor->engine_lock);
	while (!timer->stopping) {
		if (!evictor->loaded) {
			lock_wait(&timer->wake, &evictor->engine_lock);
		} else if (clock_monotonic() >= due) {
			due = clock_monotonic() + SECOND;
			publish_fans(evictor);
			run_script(evictor);
			due = MAX(due, clock_monotonic() + MIN_PAUSE);
		} else if (timer->ranking_wanted) {
			rank(evictor);
		} else if (demotion_has_undecided(evictor)) {
			decide_demotion(evictor);
		} else {
			lock_wait_until(&timer->wake, &evictor->engine_lock, due);
		}
	}
	lock_release(&evictor->engine_lock);
	return NULL;
}

/* Until a script has run, the engine cannot tell whether it orders the victims. */
void script_timer_begin(struct evictor *evictor)
{
	assert_engine_locked_only(evictor);
	lock_acquire(evictor->store_lock);
	bool must_clean = store_is_above_watermark(evictor->store);
	lock_release(evictor->store_lock);

	pthread_cond_signal(&evictor->timer.wake);
	if (must_clean && *evictor->config.policy.script && !evictor->timer.stopping)
		ask_for_ranking(evictor, FIRST_RANKING_WAIT);
}

int script_timer_start(struct evictor *evictor, struct problem *problem)
{
	struct script_timer *timer = &evictor->timer;
	int error = thread_start(&timer->thread, "larder-script", run_timer, evictor);

	if (error)
		return thread_problem(problem, error);
	lock_acquire(&evictor->engine_lock);
	timer->started = true;
	lock_release(&evictor->engine_lock);
	return 0;
}

void script_timer_stop(struct evictor *evictor)
{
	struct script_timer *timer = &evictor->timer;

	if (!timer->started)
		return;
	lock_acquire(&evictor->engine_lock);
	timer->stopping = true;
	pthread_cond_signal(&timer->wake);
	lock_release(&evictor->engine_lock);
	pthread_join(timer->thread, NULL);
}

char *evictor_fans(struct evictor *evictor)
{
	lock_acquire(evictor->store_lock);
	char *text = strdup(evictor->fans ?: "[]");
	lock_release(evictor->store_lock);

	return text;
}
