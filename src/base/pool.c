/* The threads of an elastic pool: when one starts, what it does, and when it ends. */
#include <larder/base/pool.h>

#include <larder/base/clock.h>
#include <larder/base/thread.h>

#define IDLE_LIFE (10 * SECOND)

void pool_init(struct pool *pool, const struct pool_ops *ops, void *owner, struct lock *lock)
{
	*pool = (struct pool){ .ops = ops,
			       .owner = owner,
			       .lock = lock,
			       .work = PTHREAD_COND_INITIALIZER,
			       .ended = PTHREAD_COND_INITIALIZER };
}

static void run_tasks(struct pool *pool)
{
	const struct pool_ops *ops = pool->ops;
	bool expired = false;

	for (;;) {
		if (ops->has_task(pool->owner)) {
			pool->idle_threads--;
			ops->run_task(pool->owner);
			assert_locked(pool->lock);
			pool->idle_threads++;
			expired = false;
		} else if (pool->stopping || (expired && pool->threads > ops->keeps_one_thread)) {
			return;
		} else {
			expired = lock_wait_until(&pool->work, pool->lock,
						  clock_monotonic() + IDLE_LIFE) != 0;
		}
	}
}

/* The pool may be freed as soon as the lock is released, so its fields are read beforehand. */
static void *run_thread(void *argument)
{
	struct pool *pool = argument;
	void (*put_owner)(void *owner) = pool->ops->put_owner;
	void *owner = pool->owner;

	lock_acquire(pool->lock);
	run_tasks(pool);
	pool->idle_threads--;
	pool->threads--;
	pthread_cond_broadcast(&pool->ended);
	lock_release(pool->lock);
	if (put_owner)
		put_owner(owner);
	return NULL;
}

static int add_thread(struct pool *pool)
{
	int error = thread_start(NULL, pool->ops->thread_name, run_thread, pool);

	if (error)
		return error;
	if (pool->ops->get_owner)
		pool->ops->get_owner(pool->owner);
	pool->threads++;
	pool->idle_threads++;
	return 0;
}

int pool_ensure_thread(struct pool *pool)
{
	assert_locked(pool->lock);
	return pool->threads ? 0 : add_thread(pool);
}

void pool_wake(struct pool *pool)
{
	assert_locked(pool->lock);
	assert(pool->idle_threads <= pool->threads);
	if (!pool->ops->has_task(pool->owner))
		return;
	if (pool->idle_threads)
		pthread_cond_signal(&pool->work);
	else if (pool->threads < pool->ops->max_threads(pool->owner))
		add_thread(pool);
}

void pool_stop(struct pool *pool)
{
	assert_locked(pool->lock);
	pool->stopping = true;
	pthread_cond_broadcast(&pool->work);
}

void pool_drain(struct pool *pool)
{
	pool_stop(pool);
	while (pool->threads)
		lock_wait(&pool->ended, pool->lock);
}
