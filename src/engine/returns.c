#include "returns.h"

#include <larder/model/timeline.h>

/* The aim is at most a tenth more misses. Half of that is left for returns that are yet to come. */
#define RETURN_COST	20
#define BUDGET_PER_MISS (1.0 / RETURN_COST)
/* An account holds no more than this either way, so that the distant past does not rule. */
#define ACCOUNT_LIMIT TIMELINE_LENGTH

int returns_init(struct returns *returns)
{
	*returns = (struct returns){ 0 };
	return ghosts_init(&returns->dropped) ?: ghosts_init(&returns->spared);
}

void returns_finish(struct returns *returns)
{
	ghosts_finish(&returns->dropped);
	ghosts_finish(&returns->spared);
}

static void book(double *account, double files)
{
	*account = MIN(MAX(*account + files, -ACCOUNT_LIMIT), ACCOUNT_LIMIT);
}

void returns_note_access(struct returns *returns, uint64_t id, bool hit, uint64_t now,
			 uint64_t room)
{
	ghosts_trim(&returns->dropped, room);

	uint64_t dropped = ghosts_take(&returns->dropped, id);
	uint64_t spared = ghosts_take(&returns->spared, id);

	book(&returns->credit, -RETURN_COST * (double)(dropped + (hit ? spared : 0)));
	if (!hit && !dropped)
		book(&returns->budget, BUDGET_PER_MISS);
	if (now < returns->older.due)
		return;
	book(&returns->credit, (double)returns->older.spared);
	book(&returns->budget, 2 * (double)returns->older.dropped);
	returns->older = returns->newer;
	returns->newer = (struct cohort){ 0 };
}

/*
 * A spared file earns its credit late, or else a large fan would cancel the debt before any of its
 * files had time to return. The list of spared files is never thinned, because a file that left the
 * list would earn again at the next expiry.
 */
void returns_note_expired(struct returns *returns, uint64_t id, uint64_t size, bool dropped,
			  uint64_t due)
{
	if (dropped) {
		book(&returns->credit, !ghosts_take(&returns->spared, id));
		book(&returns->budget, -1);
		returns->newer.dropped += ghosts_add(&returns->dropped, id, size);
	} else if (returns->spared.table.count < GHOSTS_MAX) {
		returns->newer.spared += ghosts_add(&returns->spared, id, size);
	}
	returns->newer.due = MAX(returns->newer.due, due);
}

uint64_t returns_allowance(const struct returns *returns, uint64_t vouched)
{
	if (returns->credit < 0)
		return 0;
	return vouched + (uint64_t)MAX(returns->budget, 0);
}

void returns_save(const struct returns *returns, struct stream *stream)
{
	stream_put_double(stream, returns->credit);
	stream_put_double(stream, returns->budget);
	ghosts_save(&returns->dropped, stream);
	ghosts_save(&returns->spared, stream);
}

void returns_load(struct returns *returns, struct stream *stream)
{
	returns->credit = stream_get_double(stream, -ACCOUNT_LIMIT, ACCOUNT_LIMIT);
	returns->budget = stream_get_double(stream, -ACCOUNT_LIMIT, ACCOUNT_LIMIT);
	ghosts_load(&returns->dropped, stream);
	ghosts_load(&returns->spared, stream);
}
