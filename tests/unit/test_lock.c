#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <errno.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/lock.h>

static struct lock tree = LOCK_INITIALIZER(LOCK_TREE);
static struct lock store = LOCK_INITIALIZER(LOCK_STORE);
static struct lock other_store = LOCK_INITIALIZER(LOCK_STORE);

/* Whether a child process aborts if it takes `held`, which may be NULL, and then runs `action`. */
static bool aborts(struct lock *held, void (*action)(void))
{
	int status;
	pid_t child = fork();

	assert_true(child >= 0);
	if (child == 0) {
		prctl(PR_SET_DUMPABLE, 0);
		close(STDERR_FILENO);
		alarm(60);
		if (held)
			lock_acquire(held);
		action();
		_exit(0);
	}
	assert_int_equal(waitpid(child, &status, 0), child);
	if (status)
		assert_true(WIFSIGNALED(status) && WTERMSIG(status) == SIGABRT);
	return status != 0;
}

static void take_tree(void)
{
	lock_acquire(&tree);
}

static void take_store(void)
{
	lock_acquire(&store);
}

static void release_store(void)
{
	lock_release(&store);
}

static void expect_store(void)
{
	assert_locked(&store);
}

static void expect_no_store(void)
{
	assert_unlocked(LOCK_STORE);
}

static void expect_to_block(void)
{
	assert_may_block();
}

static void locks_are_taken_only_in_order_of_rank(void **state)
{
	assert_false(aborts(&tree, take_store));
	assert_true(aborts(&store, take_tree));
	assert_true(aborts(&other_store, take_store));
	assert_true(aborts(&store, take_store));
}

static void only_a_held_lock_can_be_released(void **state)
{
	assert_false(aborts(&store, release_store));
	assert_true(aborts(NULL, release_store));
}

static void assert_locked_wants_that_very_lock(void **state)
{
	assert_false(aborts(&store, expect_store));
	assert_true(aborts(NULL, expect_store));
	assert_true(aborts(&other_store, expect_store));
}

static void assert_unlocked_refuses_any_lock_of_the_rank(void **state)
{
	assert_false(aborts(&tree, expect_no_store));
	assert_true(aborts(&other_store, expect_no_store));
}

static void blocking_is_refused_under_the_tree_and_store_locks(void **state)
{
	struct lock reload = LOCK_INITIALIZER(LOCK_RELOAD);

	assert_false(aborts(&reload, expect_to_block));
	assert_true(aborts(&tree, expect_to_block));
	assert_true(aborts(&store, expect_to_block));
}

static void *try_store(void *argument)
{
	int *error = argument;

	*error = lock_acquire_by(&store, clock_wall());
	if (lock_held(LOCK_STORE))
		*error = 0;
	return NULL;
}

static void a_lock_is_held_only_by_the_thread_that_got_it(void **state)
{
	pthread_t thread;
	int error = 0;

	assert_int_equal(lock_acquire_by(&store, clock_wall() + SECOND), 0);
	assert_int_equal(pthread_create(&thread, NULL, try_store, &error), 0);
	assert_int_equal(pthread_join(thread, NULL), 0);
	assert_int_equal(error, -ETIMEDOUT);
	assert_ptr_equal(lock_held(LOCK_STORE), &store);
	lock_release(&store);
	assert_null(lock_held(LOCK_STORE));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(locks_are_taken_only_in_order_of_rank),
		cmocka_unit_test(only_a_held_lock_can_be_released),
		cmocka_unit_test(assert_locked_wants_that_very_lock),
		cmocka_unit_test(assert_unlocked_refuses_any_lock_of_the_rank),
		cmocka_unit_test(blocking_is_refused_under_the_tree_and_store_locks),
		cmocka_unit_test(a_lock_is_held_only_by_the_thread_that_got_it),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
