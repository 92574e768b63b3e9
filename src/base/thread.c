#include <larder/base/thread.h>

#include <errno.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>

#include <larder/base/util.h>

#define STACK_SIZE (2 * MIB)

struct launch {
	const char *name;
	void *(*run)(void *argument);
	void *argument;
};

static void *launch_thread(void *argument)
{
	struct launch launch = *(struct launch *)argument;

	free(argument);
	prctl(PR_SET_NAME, launch.name);
	return launch.run(launch.argument);
}

static int create_with_signals_blocked(pthread_t *thread, const pthread_attr_t *attributes,
				       struct launch *launch)
{
	sigset_t all;
	sigset_t before;

	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &before);
	int error = -pthread_create(thread, attributes, launch_thread, launch);
	pthread_sigmask(SIG_SETMASK, &before, NULL);
	return error;
}

int thread_start(pthread_t *thread, const char *name, void *(*run)(void *argument), void *argument)
{
	pthread_attr_t attributes;
	pthread_t detached;
	struct launch *launch = malloc(sizeof(*launch));

	if (!launch || pthread_attr_init(&attributes) != 0) {
		free(launch);
		return -ENOMEM;
	}
	*launch = (struct launch){ name, run, argument };
	pthread_attr_setstacksize(&attributes, STACK_SIZE);
	if (!thread)
		pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);

	int error = create_with_signals_blocked(thread ? thread : &detached, &attributes, launch);

	pthread_attr_destroy(&attributes);
	if (error)
		free(launch);
	return error;
}

int thread_problem(struct problem *problem, int error)
{
	return problem_set(problem, error,
			   "cannot start a thread: %s; check the limits on processes and memory",
			   strerror(-error));
}

static atomic_uint batches;

/* A scheduling policy that the administrator chose is left alone. */
bool thread_begin_batch(void)
{
	if (sched_getscheduler(0) != SCHED_OTHER ||
	    sched_setscheduler(0, SCHED_BATCH, &(struct sched_param){ 0 }) != 0)
		return false;
	batches++;
	return true;
}

void thread_end_batch(void)
{
	(void)sched_setscheduler(0, SCHED_OTHER, &(struct sched_param){ 0 });
	batches--;
}

bool thread_batch_is_running(void)
{
	return batches;
}
