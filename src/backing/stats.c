#include "stats.h"

#include "private.h"

static bool is_trouble(ssize_t result)
{
	switch (-result) {
	case EIO:
	case EHOSTDOWN:
	case ETIMEDOUT:
	case EREMOTEIO:
	case ENOSPC:
	case EDQUOT:
	case EROFS:
	case ENOMEM:
	case EMFILE:
	case ENFILE:
		return true;
	default:
		return false;
	}
}

void stats_note_begin(const struct call *call)
{
	struct backing *backing = call->backing;

	assert_locked(&backing->lock);
	backing->stats.calls[call->kind]++;
	if (!backing->stats.in_flight++)
		backing->busy_since = clock_monotonic();
}

void stats_note_end(const struct call *call, ssize_t result)
{
	struct backing_stats *stats = &call->backing->stats;

	assert_locked(&call->backing->lock);
	stats->in_flight--;
	if (call->kind == BACKING_CALL_WRITE && result > 0)
		stats->written_bytes += result;
	if (!is_trouble(result))
		return;
	stats->errors++;
	stats->last_error = (int)result;
	stats->last_error_time = clock_monotonic();
}

struct backing_stats backing_stats(struct backing *backing)
{
	lock_acquire(&backing->lock);
	struct backing_stats stats = backing->stats;

	if (stats.in_flight)
		stats.silence = clock_monotonic() - MAX(backing->busy_since, backing->last_answer);
	lock_release(&backing->lock);
	return stats;
}
