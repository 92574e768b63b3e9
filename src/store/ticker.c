/* A thread for what the engine does once a second, so that none of it holds up the keeper. */
#include "private.h"

#include <stdlib.h>
#include <string.h>

#include <larder/thread.h>

/* The scan is skipped while nothing is read. */
static void publish_fans(struct store *store)
{
	struct ticker *ticker = &store->ticker;
	struct fans fans;

	pthread_mutex_lock(&store->lock);
	uint64_t opens = store->hits + store->misses;

	events_deliver(store);
	pthread_mutex_unlock(&store->lock);
	if (opens == ticker->opens)
		return;
	engine_drop_finished_fans(store->keeper.engine);
	engine_fans(store->keeper.engine, &fans);

	char *text = fans_json(&fans);

	if (!text)
		return;
	ticker->opens = opens;
	pthread_mutex_lock(&store->lock);
	free(ticker->fans);
	ticker->fans = text;
	pthread_mutex_unlock(&store->lock);
}

static void *tick(void *argument)
{
	struct store *store = argument;
	struct ticker *ticker = &store->ticker;
	int64_t due = clock_monotonic() + SECOND;

	pthread_mutex_lock(&store->keeper.engine_lock);
	while (!ticker->stopping) {
		if (clock_monotonic() < due) {
			clock_wait(&ticker->wake, &store->keeper.engine_lock, due);
			continue;
		}
		due = clock_monotonic() + SECOND;
		if (store->keeper.loaded)
			publish_fans(store);
	}
	pthread_mutex_unlock(&store->keeper.engine_lock);
	return NULL;
}

int ticker_start(struct store *store, struct problem *problem)
{
	struct ticker *ticker = &store->ticker;
	int error;

	ticker->wake = (pthread_cond_t)PTHREAD_COND_INITIALIZER;
	error = thread_start(&ticker->thread, "larder-ticker", tick, store);
	if (error)
		return problem_set(problem, error, "cannot start a thread: %s", strerror(-error));
	ticker->started = true;
	return 0;
}

void ticker_stop(struct store *store)
{
	struct ticker *ticker = &store->ticker;

	if (!ticker->started)
		return;
	pthread_mutex_lock(&store->keeper.engine_lock);
	ticker->stopping = true;
	pthread_cond_signal(&ticker->wake);
	pthread_mutex_unlock(&store->keeper.engine_lock);
	pthread_join(ticker->thread, NULL);
	free(ticker->fans);
}

char *store_fans(struct store *store)
{
	pthread_mutex_lock(&store->lock);
	char *text = strdup(store->ticker.fans ?: "[]");
	pthread_mutex_unlock(&store->lock);

	return text;
}
