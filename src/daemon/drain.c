#include "drain.h"

#include <errno.h>
#include <inttypes.h>

#include <larder/base/clock.h>
#include <larder/base/log.h>
#include <larder/base/units.h>
#include <larder/writeback/writeback.h>

#include "orders.h"

#define ASK_FOR_TIME	"EXTEND_TIMEOUT_USEC=90000000"
#define ASKING_INTERVAL (10 * SECOND)
/* An unmount that comes this soon after `larder unmount` failed to send is that command's. */
#define UNMOUNT_WINDOW (5 * SECOND)

struct drain {
	struct daemon *daemon;
	uint64_t sent; /* bytes and steps, when systemd was last asked for time */
	int64_t next_asking;
};

static bool is_told_to_stop(struct daemon *daemon)
{
	enum order order;

	while ((order = orders_next(daemon)) != ORDER_NONE && order != ORDER_STOP)
		continue;
	return order == ORDER_STOP;
}

static int watch_progress(void *context)
{
	struct drain *drain = context;
	int64_t now = clock_monotonic();
	struct writeback_stats stats;

	writeback_stats(drain->daemon->writeback, &stats);
	if (now >= drain->next_asking && stats.sent_bytes + stats.sent_steps != drain->sent) {
		supervision_notify(drain->daemon->supervision, ASK_FOR_TIME);
		drain->sent = stats.sent_bytes + stats.sent_steps;
		drain->next_asking = now + ASKING_INTERVAL;
	}
	return is_told_to_stop(drain->daemon) ? -ECANCELED : 0;
}

void drain_run(struct daemon *daemon)
{
	struct drain drain = { .daemon = daemon };
	const struct writeback_sync everything = { .paths = (const char *const[]){ "" },
						   .path_count = 1,
						   .deadline = FOREVER,
						   .progress = watch_progress,
						   .context = &drain };
	int64_t gave_up = daemon->unmount_gave_up;
	struct writeback_stats stats;

	writeback_stats(daemon->writeback, &stats);
	if (!stats.pending_files || daemon->options->read_only ||
	    (gave_up && clock_monotonic() - gave_up < UNMOUNT_WINDOW))
		return;
	log_info("sending %" PRIu64 " pending file%s (%s) before stopping; SIGTERM stops at once",
		 stats.pending_files, units_plural(stats.pending_files),
		 units_size(stats.pending_bytes).text);
	(void)writeback_sync(daemon->writeback, &everything); /* drain_log_rest() tells the rest */
}

void drain_log_rest(struct daemon *daemon)
{
	struct writeback_stats stats;

	writeback_stats(daemon->writeback, &stats);
	if (stats.pending_files)
		log_warning("changes to %" PRIu64 " file%s (%s) stay pending in %s; keep that "
			    "directory, and the next writable mount will send them",
			    stats.pending_files, units_plural(stats.pending_files),
			    units_size(stats.pending_bytes).text, daemon->paths.cache);
}
