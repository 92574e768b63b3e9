#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <larder/base/clock.h>
#include <larder/base/pool.h>
#include <larder/base/util.h>

/* The pool's owner. A task that has started waits until the gate is open. */
static struct owner {
	struct pool pool;
	unsigned limit, queued, running, most_running, done;
	unsigned gets, puts, puts_under_lock;
	bool gate_open;
} owner;

/* Guards `owner`. Both are static, because a thread still uses them as it ends. */
static struct lock lock = LOCK_INITIALIZER(LOCK_BACKING);
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;

static unsigned max_threads(void *context)
{
	return owner.limit;
}

static bool has_task(void *context)
{
	return owner.queued;
}

static void run_task(void *context)
{
	owner.queued--;
	pool_wake(&owner.pool);
	owner.running++;
	owner.most_running = MAX(owner.most_running, owner.running);
	pthread_cond_broadcast(&changed);
	while (!owner.gate_open)
		lock_wait(&changed, &lock);
	owner.running--;
	owner.done++;
	pthread_cond_broadcast(&changed);
}

static void get_owner(void *context)
{
	((struct owner *)context)->gets++;
}

static void put_owner(void *context)
{
	bool held = lock_held(LOCK_BACKING);

	if (!held)
		lock_acquire(&lock);
	((struct owner *)context)->puts++;
	owner.puts_under_lock += held;
	pthread_cond_broadcast(&changed);
	if (!held)
		lock_release(&lock);
}

static const struct pool_ops ops = {
	.thread_name = "test-pool",
	.max_threads = max_threads,
	.has_task = has_task,
	.run_task = run_task,
	.get_owner = get_owner,
	.put_owner = put_owner,
};

static void await_count(const unsigned *count, unsigned wanted)
{
	int64_t deadline = clock_monotonic() + 30 * SECOND;

	while (*count < wanted && lock_wait_until(&changed, &lock, deadline) == 0)
		continue;
	assert_int_equal(*count, wanted);
}

static void submit(unsigned tasks)
{
	while (tasks--) {
		owner.queued++;
		pool_wake(&owner.pool);
	}
}

static void open_gate(void)
{
	owner.gate_open = true;
	pthread_cond_broadcast(&changed);
}

/* Each test runs with the lock held, so the pool's threads move only while the test waits. */
static int set_up(void **state)
{
	lock_acquire(&lock);
	owner = (struct owner){ .limit = 4 };
	pool_init(&owner.pool, &ops, &owner, &lock);
	return 0;
}

static int tear_down(void **state)
{
	open_gate();
	pool_drain(&owner.pool);
	await_count(&owner.puts, owner.gets);
	lock_release(&lock);
	return 0;
}

static void a_thread_starts_only_for_a_task_or_on_request(void **state)
{
	pool_wake(&owner.pool);
	assert_int_equal(owner.pool.threads, 0);
	assert_int_equal(pool_ensure_thread(&owner.pool), 0);
	assert_int_equal(pool_ensure_thread(&owner.pool), 0);
	assert_int_equal(owner.pool.threads, 1);
}

static void every_task_runs_and_idle_threads_are_reused(void **state)
{
	open_gate();
	for (unsigned round = 1; round <= 20; round++) {
		submit(50);
		await_count(&owner.done, round * 50);
	}
	assert_in_range(owner.gets, 1, owner.limit);
}

static void the_pool_grows_to_max_threads_and_no_further(void **state)
{
	submit(20);
	await_count(&owner.running, 4);
	pool_wake(&owner.pool);
	assert_int_equal(owner.pool.threads, 4);
	owner.limit = 6;
	pool_wake(&owner.pool);
	await_count(&owner.running, 6);
	open_gate();
	await_count(&owner.done, 20);
	assert_int_equal(owner.most_running, 6);
}

static void draining_finishes_running_and_queued_tasks(void **state)
{
	submit(10);
	await_count(&owner.running, 4);
	open_gate();
	pool_drain(&owner.pool);
	assert_int_equal(owner.done, 10);
	assert_int_equal(owner.pool.threads, 0);
}

static void a_thread_that_outlives_the_stop_keeps_its_reference(void **state)
{
	submit(3);
	await_count(&owner.running, 3);
	pool_stop(&owner.pool);
	assert_int_equal(owner.gets, 3);
	assert_int_equal(owner.puts, 0);
	open_gate();
	await_count(&owner.puts, 3);
	assert_int_equal(owner.done, 3);
	assert_int_equal(owner.puts_under_lock, 0);
}

#define pool_test(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(void)
{
	const struct CMUnitTest tests[] = {
		pool_test(a_thread_starts_only_for_a_task_or_on_request),
		pool_test(every_task_runs_and_idle_threads_are_reused),
		pool_test(the_pool_grows_to_max_threads_and_no_further),
		pool_test(draining_finishes_running_and_queued_tasks),
		pool_test(a_thread_that_outlives_the_stop_keeps_its_reference),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
