/* Replays share nothing but the trace, so each core takes the next that is left. */
#include <larder/sim/sim.h>

#include <sched.h>

#include <larder/base/thread.h>
#include <larder/base/util.h>

#define MAX_THREADS 8 /* each holds a whole engine */

struct batch {
	const struct trace *trace;
	const struct config *config;
	struct sim_run *runs;
	size_t count;
	atomic_size_t next;
	atomic_int error;
	struct problem *problem; /* written by whoever sets `error` */
	struct sim_progress progress;
};

static void *work(void *argument)
{
	struct batch *batch = argument;
	struct config config = *batch->config;
	struct problem problem;

	for (size_t i; !batch->error && (i = batch->next++) < batch->count;) {
		struct sim_run *run = &batch->runs[i];
		int error, none = 0;

		config.policy = run->policy;
		error = sim_replay(batch->trace, &config, run, &batch->progress, &problem);
		if (error && atomic_compare_exchange_strong(&batch->error, &none, error))
			*batch->problem = problem;
	}
	return NULL;
}

static size_t usable_cores(void)
{
	cpu_set_t cores;

	return sched_getaffinity(0, sizeof(cores), &cores) == 0 ? CPU_COUNT(&cores) : 1;
}

int sim_replay_all(const struct trace *trace, const struct config *config, struct sim_run *runs,
		   size_t count, struct problem *problem)
{
	struct batch batch = {
		.trace = trace,
		.config = config,
		.runs = runs,
		.count = count,
		.problem = problem,
	};
	size_t wanted = MIN(MIN(usable_cores(), count), MAX_THREADS), started = 0;
	pthread_t helpers[MAX_THREADS];

	for (size_t i = 0; i < count; i++)
		batch.progress.total += (runs[i].former_capacity ? 2 : 1) * trace->count;
	progress_init(&batch.progress.bar, "Simulating");
	while (started + 1 < wanted &&
	       thread_start(&helpers[started], "larder-sim", work, &batch) == 0)
		started++;
	work(&batch);
	while (started)
		pthread_join(helpers[--started], NULL);
	progress_finish(&batch.progress.bar);
	return batch.error;
}
