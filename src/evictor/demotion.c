/*
 * The demotion queue. An evicted file is kept in RAM while the script timer asks where() about
 * it, and then while the demotion thread passes its chunks to the target.
 */
#include "private.h"

#include <stdlib.h>

#include <larder/base/thread.h>
#include <larder/evictor/demotion.h>

#define MAX_FILES 4096
#define MAX_BYTES (256 * MIB) /* the last file to be queued may exceed this */

struct demotion {
	/* Constant. */
	struct lock *store_lock;
	struct demotion_target target;
	pthread_t thread;

	/* Guarded by the engine lock, until demotion_stop() has taken the queue from the evictor.
	 */
	bool wanted;	       /* the script may have a where() */
	struct list undecided; /* files that wait for where() */

	/* Guarded by the store lock. */
	pthread_cond_t wake;
	bool stopping;
	struct list outgoing; /* files that wait for the demotion thread */
	size_t count;	      /* the files on either list, and those that a thread is busy with */
	uint64_t bytes;	      /* of those files, in RAM */
};

/* Releases the store lock meanwhile, because freeing many chunks takes time. */
static void discard(struct demotion *demotion, struct evicted_copy *copy)
{
	uint64_t bytes = copy->memory;

	lock_release(demotion->store_lock);
	evicted_copy_free(copy);
	lock_acquire(demotion->store_lock);
	assert(demotion->count > 0);
	demotion->count--;
	demotion->bytes -= bytes;
}

/* This unlinks by hand: with list_remove(), clang's analyser would not see the head move on. */
static struct evicted_copy *take_first(struct list *list)
{
	struct evicted_copy *copy = list_first(list, struct evicted_copy, link);

	list->next = copy->link.next;
	list->next->prev = list;
	return copy;
}

bool demotion_has_room(const struct evictor *evictor)
{
	const struct demotion *demotion = evictor->demotion;

	assert_both_locked(evictor);
	return demotion && demotion->wanted && demotion->count < MAX_FILES &&
	       demotion->bytes < MAX_BYTES;
}

void demotion_enqueue(struct evictor *evictor, struct evicted_copy *copy)
{
	struct demotion *demotion = evictor->demotion;

	assert_both_locked(evictor);
	list_append(&demotion->undecided, &copy->link);
	demotion->count++;
	demotion->bytes += copy->memory;
	pthread_cond_signal(&evictor->timer.wake);
}

/* On the script timer's thread */

void demotion_note_script(struct evictor *evictor)
{
	assert_engine_locked_only(evictor);
	if (evictor->demotion)
		evictor->demotion->wanted = engine_may_have_where(evictor->engine);
}

bool demotion_has_undecided(const struct evictor *evictor)
{
	assert_engine_locked_only(evictor);
	return evictor->demotion && !list_empty(&evictor->demotion->undecided);
}

void demotion_decide_next(struct evictor *evictor, const struct engine_tick *tick)
{
	assert(demotion_has_undecided(evictor));

	struct demotion *demotion = evictor->demotion;
	struct evicted_copy *copy = take_first(&demotion->undecided);
	uint64_t accesses =
		demotion->target.accesses(demotion->target.context, file_id_of(copy->id));
	bool to_tier = engine_where(evictor->engine, tick, copy->id, copy->bytes, accesses);

	lock_acquire(demotion->store_lock);
	if (to_tier)
		list_append(&demotion->outgoing, &copy->link);
	else
		discard(demotion, copy);
	pthread_cond_broadcast(&demotion->wake);
	lock_release(demotion->store_lock);
}

/* The demotion thread */

static void *run_demotion(void *argument)
{
	struct demotion *demotion = argument;

	lock_acquire(demotion->store_lock);
	while (!demotion->stopping) {
		if (list_empty(&demotion->outgoing)) {
			lock_wait(&demotion->wake, demotion->store_lock);
			continue;
		}

		struct evicted_copy *copy = take_first(&demotion->outgoing);

		lock_release(demotion->store_lock);
		evicted_copy_read(copy, demotion->target.take, demotion->target.context);
		lock_acquire(demotion->store_lock);
		discard(demotion, copy);
	}
	lock_release(demotion->store_lock);
	return NULL;
}

static void set_demotion(struct evictor *evictor, struct demotion *demotion)
{
	lock_acquire(&evictor->engine_lock);
	evictor->demotion = demotion;
	demotion_note_script(evictor);
	lock_release(&evictor->engine_lock);
}

int demotion_start(struct evictor *evictor, const struct demotion_target *target)
{
	struct demotion *demotion = malloc(sizeof(*demotion));

	if (!demotion)
		return -ENOMEM;
	*demotion = (struct demotion){ .store_lock = evictor->store_lock,
				       .target = *target,
				       .wake = PTHREAD_COND_INITIALIZER };
	list_init(&demotion->undecided);
	list_init(&demotion->outgoing);

	int error = thread_start(&demotion->thread, "larder-demote", run_demotion, demotion);

	if (error)
		free(demotion);
	else
		set_demotion(evictor, demotion);
	return error;
}

void demotion_stop(struct evictor *evictor)
{
	struct demotion *demotion = evictor->demotion;

	if (!demotion)
		return;
	set_demotion(evictor, NULL);
	lock_acquire(demotion->store_lock);
	demotion->stopping = true;
	pthread_cond_broadcast(&demotion->wake);
	lock_release(demotion->store_lock);
	pthread_join(demotion->thread, NULL);

	/* The script timer may still be running where() for a file that is on neither list. */
	lock_acquire(demotion->store_lock);
	while (demotion->count) {
		if (!list_empty(&demotion->undecided))
			discard(demotion, take_first(&demotion->undecided));
		else if (!list_empty(&demotion->outgoing))
			discard(demotion, take_first(&demotion->outgoing));
		else
			lock_wait(&demotion->wake, demotion->store_lock);
	}
	lock_release(demotion->store_lock);
	free(demotion);
}
