/*
 * When each inode is sent. It rests for write.delay, and then queues in its directory. The senders
 * take the directories in turn, because the kernel locks a directory for each name that is changed
 * in it. An inode that depends on another waits in that one's list, and is planned anew when the
 * other has moved on.
 */
#include <larder/writeback/internal/state.h>

#include <sched.h>

#include <larder/base/thread.h>

#define SENDERS_A_DIRECTORY 8
#define MAX_FAILURES	    3 /* passing errors in a row that count as a refusal */
#define RETRY_DELAY	    (200 * MILLISECOND)
#define REFUSAL_DELAY	    (60 * SECOND)
#define OVERDUE_DELAYS	    30
#define MIN_OVERDUE	    (10 * SECOND)
#define MIN_TICK	    (5 * MILLISECOND)
/* Beyond this many idle inodes, and this many that wait for a sender, inodes are unloaded. */
#define MAX_IDLE   512
#define MAX_ACTIVE 512
/* Other threads get the lock after this many inodes have been unloaded. */
#define UNLOAD_BATCH 64

/* Queues */

void schedule_wake_timer(struct writeback *writeback, int64_t due)
{
	if (due >= writeback->timer_due)
		return;
	writeback->timer_due = due;
	pthread_cond_signal(&writeback->timer_wake);
}

static void update_turn(struct writeback *writeback, struct directory *directory)
{
	if (list_empty(&directory->ready) || directory->senders >= SENDERS_A_DIRECTORY)
		list_remove(&directory->turn_link);
	else if (list_empty(&directory->turn_link))
		list_append(&writeback->turns, &directory->turn_link);
}

static void end_idleness(struct writeback *writeback, struct writeback_inode *inode)
{
	writeback->idle_count -= !list_empty(&inode->idle_link);
	list_remove(&inode->idle_link);
}

void schedule_note_idle(struct writeback *writeback, struct writeback_inode *inode)
{
	if (inode->stage != RESTING || inode->directory)
		return;
	end_idleness(writeback, inode);
	list_append(&writeback->idle, &inode->idle_link);
	if (++writeback->idle_count > MAX_IDLE + UNLOAD_BATCH)
		schedule_wake_timer(writeback, 0);
}

void schedule_remove(struct writeback *writeback, struct writeback_inode *inode)
{
	end_idleness(writeback, inode);
	list_remove(&inode->queue_link);
	if (inode->stage == READY || inode->stage == SENDING) {
		writeback->active--;
		inode->queue->directory->senders -= inode->stage == SENDING;
		update_turn(writeback, inode->queue->directory);
		inode_put(writeback, inode->queue);
	}
	writeback->stats.refused_files -= inode->stage == REFUSED;
	inode->queue = NULL;
	inode->stage = IDLE;
}

static void make_ready(struct writeback *writeback, struct writeback_inode *inode)
{
	struct writeback_inode *parent =
		inode_parent(inode, LOCAL) ?: inode_parent(inode, REMOTE) ?: writeback->root;

	schedule_remove(writeback, inode);
	inode->stage = READY;
	inode->queue = inode_get(parent);
	writeback->active++;
	list_append(&parent->directory->ready, &inode->queue_link);
	update_turn(writeback, parent->directory);
	if (!writeback->running)
		return;
	pool_wake(&writeback->senders);
	schedule_wake_timer(writeback, clock_monotonic() + RETRY_DELAY);
}

static struct list *list_of(struct writeback *writeback, enum stage stage)
{
	if (stage == RESTING || stage == WRITING)
		return stage == RESTING ? &writeback->resting : &writeback->writing;
	return stage == RETRYING ? &writeback->retrying : &writeback->refused;
}

static int64_t due_time(const struct writeback *writeback, const struct writeback_inode *inode)
{
	int64_t delay = writeback->config.delay;

	if (inode->stage == RETRYING || inode->stage == REFUSED)
		return inode->queued + (inode->stage == RETRYING ? RETRY_DELAY : REFUSAL_DELAY);
	if (writeback->pressed)
		return 0;
	if (inode->stage == RESTING)
		return inode->queued + delay;
	return inode->first_changed + MAX(OVERDUE_DELAYS * delay, MIN_OVERDUE);
}

/* Puts the inode in one of the stages that the timer ends. */
static void postpone(struct writeback *writeback, struct writeback_inode *inode, enum stage stage)
{
	schedule_remove(writeback, inode);
	inode->stage = stage;
	inode->queued = clock_monotonic();
	writeback->stats.refused_files += stage == REFUSED;
	list_append(list_of(writeback, stage), &inode->queue_link);
	schedule_wake_timer(writeback, due_time(writeback, inode));
	schedule_note_idle(writeback, inode);
}

void schedule_restore(struct writeback *writeback, struct writeback_inode *inode, int64_t queued)
{
	inode->stage = RESTING;
	inode->queued = queued;
	/* The timer stops at the first inode that is not due, which must not hide older ones. */
	if (due_time(writeback, inode) <= clock_monotonic())
		list_prepend(&writeback->resting, &inode->queue_link);
	else
		list_append(&writeback->resting, &inode->queue_link);
	schedule_wake_timer(writeback, due_time(writeback, inode));
	schedule_note_idle(writeback, inode);
}

static void wake_waiters(struct writeback *writeback, struct writeback_inode *inode)
{
	while (!list_empty(&inode->waiters))
		make_ready(writeback,
			   list_first(&inode->waiters, struct writeback_inode, queue_link));
}

bool schedule_is_overdue(const struct writeback *writeback, const struct writeback_inode *inode)
{
	return inode->since && clock_monotonic() - inode->first_changed >=
				       MAX(OVERDUE_DELAYS * writeback->config.delay, MIN_OVERDUE);
}

void schedule_note_change(struct writeback *writeback, struct writeback_inode *inode)
{
	enum stage stage = inode->stage;

	assert_locked(&writeback->lock);
	if (stage == SENDING || !inode->listed || (stage == WRITING && inode->writing))
		return;
	/* Entries wait for their directory, so changes to them do not put it off. */
	if (inode->directory && stage != IDLE && !inode->shifted)
		return;
	if ((stage == RESTING || stage == READY) &&
	    (inode->urgent || schedule_is_overdue(writeback, inode)))
		return;
	/* More writes to a file that is open are no reason to think that a refusal is over. */
	if (stage == REFUSED && inode->writing && !inode->shifted)
		return;
	postpone(writeback, inode, RESTING);
}

struct writeback_inode *schedule_last_blocker(struct writeback_inode *inode)
{
	while (inode->stage == BLOCKED)
		inode = inode->queue;
	return inode;
}

void schedule_urge(struct writeback *writeback, struct writeback_inode *inode)
{
	assert_locked(&writeback->lock);
	for (; inode->stage == BLOCKED; inode = inode->queue)
		inode->urgent = true;
	if (inode->stage != IDLE && inode->stage != REFUSED)
		inode->urgent = true;
	if (inode->stage == RESTING || inode->stage == WRITING)
		make_ready(writeback, inode);
}

void schedule_retry(struct writeback *writeback, struct writeback_inode *inode)
{
	if (inode->stage == REFUSED)
		make_ready(writeback, inode);
}

static void recount(struct writeback *writeback, struct writeback_inode *inode)
{
	struct writeback_stats *stats = &writeback->stats;
	bool counted = inode_is_reported(inode);
	uint64_t bytes = 0;

	if (inode_dentry(inode, LOCAL) && !inode_is_remote(inode))
		bytes = inode->stored;
	else if (inode_dentry(inode, LOCAL) && (inode->dirty & DIRTY_BYTES))
		bytes = MIN(edits_bytes(&inode->edits), inode->stored);
	stats->pending_files += counted - inode->counted;
	stats->pending_bytes += bytes - inode->counted_bytes;
	inode->counted = counted;
	inode->counted_bytes = bytes;
}

/*
 * Of an inode without work. The overlay hides what other machines do to a file until its handover,
 * so that must not wait for write.delay.
 */
static bool awaits_only_handover(const struct writeback_inode *inode)
{
	return !inode->writing && (inode->stage == IDLE || inode->stage == RESTING);
}

void schedule_update(struct writeback *writeback, struct writeback_inode *inode)
{
	bool has_work = inode_has_work(inode), shifted = inode->shifted;

	recount(writeback, inode);
	inode->shifted = false;
	if (shifted || !has_work)
		wake_waiters(writeback, inode);
	if (inode->stage == SENDING)
		return;
	if (!has_work) {
		inode->since = 0;
		inode->error = 0;
		inode->urgent = false;
		pthread_cond_broadcast(&writeback->progress);
	} else if (!inode->since) {
		inode->since = writeback->changes;
		inode->first_changed = clock_monotonic();
	}
	if (!has_work && (inode->directory || !inode_dentry(inode, LOCAL)))
		schedule_remove(writeback, inode);
	else if (!has_work && awaits_only_handover(inode))
		postpone(writeback, inode, RETRYING);
	else if (inode->stage == IDLE || (!has_work && inode->stage == REFUSED))
		postpone(writeback, inode, RESTING);
	else if (inode->stage == BLOCKED && shifted)
		make_ready(writeback, inode);
}

/* Rounds */

static bool can_step_aside(const struct writeback_inode *inode)
{
	const struct dentry *dentry;

	list_for_each(dentry, &inode->dentries, link)
		if (dentry->slots[LOCAL] && dentry->slots[REMOTE] && !dentry_is_settled(dentry) &&
		    !dentry_stands_aside(dentry))
			return !inode->steps_aside;
	return false;
}

static void refuse(struct writeback *writeback, struct writeback_inode *inode, int error)
{
	const struct slot *slot = inode_slot(inode, LOCAL) ?: inode_slot(inode, REMOTE);
	char *path = slot ? slot_path(slot, LOCAL) : NULL;

	if (inode->error != error || inode->failures == MAX_FAILURES)
		log_error("cannot send %s: %s; the change is kept and tried again, see 'larder "
			  "pending'",
			  path ? path : ".", strerror(-error));
	free(path);
	inode->error = error;
	inode->urgent = false;
	postpone(writeback, inode, REFUSED);
}

/* Renames can wait for each other in a cycle, which one of them breaks by a passing name. */
static void block(struct writeback *writeback, struct writeback_inode *inode,
		  struct writeback_inode *blocker)
{
	if (schedule_last_blocker(blocker) == inode) {
		struct writeback_inode *member = blocker;

		while (member != inode && !can_step_aside(member))
			member = member->queue;
		if (!can_step_aside(member)) {
			refuse(writeback, inode, -EDEADLK);
			return;
		}
		member->steps_aside = true;
		make_ready(writeback, member);
		if (member == inode)
			return;
	}
	/* A directory that was needed for one entry does not bring all its other entries along. */
	if (inode->directory && inode_is_settled(inode) && !inode->directory->awaited)
		inode->urgent = false;
	inode->stage = BLOCKED;
	inode->queue = blocker;
	list_append(&blocker->waiters, &inode->queue_link);
	if (inode->urgent)
		schedule_urge(writeback, blocker);
}

static void fail(struct writeback *writeback, struct writeback_inode *inode, int error)
{
	bool outage =
		error == -EHOSTDOWN && (writeback->stopping || backing_is_down(writeback->backing));

	inode->failures += !outage;
	if (is_passing(error) && (outage || inode->failures < MAX_FAILURES)) {
		inode->error = error;
		postpone(writeback, inode, RETRYING);
	} else {
		refuse(writeback, inode, error);
	}
}

/* `changes` is the number of the last change before the round began. */
static void end_round(const struct round *round, uint64_t changes)
{
	struct writeback_inode *inode = round->inode;

	inode->steps_aside = false;
	if (round->postponed)
		return;
	inode->urgent = false;
	if (inode->directory)
		inode->directory->awaited = 0;
	inode->since = inode_has_work(inode) ? changes + 1 : 0;
	inode->first_changed = clock_monotonic();
	inode->kept = inode->writing && (inode->kept || round->offered);
	if (round->offered && !inode->since)
		postpone(round->writeback, inode, RETRYING);
}

/* A sender's commit can drop the blocker, so nothing is committed before the inode is queued. */
static void run_round(void *owner)
{
	struct writeback *writeback = owner;
	struct directory *directory = list_first(&writeback->turns, struct directory, turn_link);
	struct writeback_inode *inode =
		list_first(&directory->ready, struct writeback_inode, queue_link);
	struct round round = { .writeback = writeback, .inode = inode };
	uint64_t changes = writeback->changes;

	list_remove(&inode->queue_link);
	list_remove(&directory->turn_link);
	inode->stage = SENDING;
	directory->senders++;
	update_turn(writeback, directory);
	pool_wake(&writeback->senders);

	int error = writeback->send(&round);
	struct writeback_inode *blocker = round.blocker;

	schedule_remove(writeback, inode);
	if (round.stepped)
		wake_waiters(writeback, inode);
	if (!error) {
		inode->error = 0;
		inode->failures = 0;
	}
	if (error)
		fail(writeback, inode, error);
	else if (blocker)
		block(writeback, inode, blocker);
	else
		end_round(&round, changes);
	if (!blocker || round.stepped)
		inode_touch(writeback, inode);
	records_commit(writeback);
	if (writeback->spill.count && writeback->active == MAX_ACTIVE / 2)
		schedule_wake_timer(writeback, 0);
	pthread_cond_broadcast(&writeback->progress);
}

static unsigned max_senders(void *owner)
{
	return ((struct writeback *)owner)->max_senders;
}

static bool has_round(void *owner)
{
	struct writeback *writeback = owner;

	return !list_empty(&writeback->turns) && !writeback->stopping && !writeback->discarding &&
	       !backing_is_down(writeback->backing);
}

static const struct pool_ops sender_ops = {
	.thread_name = "larder-sender",
	.max_threads = max_senders,
	.has_task = has_round,
	.run_task = run_round,
};

/* The timer */

static void expire(struct writeback *writeback, struct writeback_inode *inode)
{
	if (writeback->pressed)
		inode->urgent = true;
	if (inode->stage == RESTING && inode->writing && !inode->urgent &&
	    !schedule_is_overdue(writeback, inode))
		postpone(writeback, inode, WRITING);
	else if (writeback->active < MAX_ACTIVE || !spill_add(writeback, inode))
		make_ready(writeback, inode);
}

/*
 * The inodes that are being written are not in the order in which they fall due. An inode that was
 * loaded early can stand behind newer ones, which makes it late by write.delay at most.
 */
static void expire_stage(struct writeback *writeback, enum stage stage, int64_t now)
{
	struct writeback_inode *inode;
	struct writeback_inode *next;

	list_for_each_safe(inode, next, list_of(writeback, stage), queue_link) {
		int64_t due = due_time(writeback, inode);

		if (due <= now) {
			expire(writeback, inode);
			continue;
		}
		schedule_wake_timer(writeback, due);
		if (stage != WRITING)
			return;
	}
}

static void unload_excess(struct writeback *writeback)
{
	for (size_t tries = 1;
	     writeback->idle_count > MAX_IDLE && !writeback->spill.pauses && !writeback->stopping;
	     tries++) {
		struct writeback_inode *inode =
			list_first(&writeback->idle, struct writeback_inode, idle_link);

		if (!spill_add(writeback, inode))
			end_idleness(writeback, inode);
		if (tries % UNLOAD_BATCH == 0)
			released(writeback, sched_yield());
	}
}

/* Loads the inodes that have rested, as far as the senders have use for them. */
static void load_due(struct writeback *writeback, int64_t now)
{
	int64_t delay = writeback->pressed ? 0 : writeback->config.delay;

	if (writeback->active < MAX_ACTIVE)
		spill_load_queued(writeback, now - delay, MAX_ACTIVE - writeback->active);
}

static void await_unloaded(struct writeback *writeback, int64_t now)
{
	const struct spill *spill = &writeback->spill;

	if (spill->count)
		schedule_wake_timer(
			writeback, MAX(spill->oldest + writeback->config.delay, now + RETRY_DELAY));
}

static void *run_timer(void *argument)
{
	static const enum stage stages[] = { RESTING, WRITING, RETRYING, REFUSED };
	struct writeback *writeback = argument;

	lock_acquire(&writeback->lock);
	while (!writeback->stopping) {
		unload_excess(writeback);

		int64_t now = clock_monotonic();

		/* The senders hear by no other way that an outage is over. */
		writeback->timer_due = writeback->active ? now + RETRY_DELAY : FOREVER;
		load_due(writeback, now);
		for (size_t i = 0; i < ARRAY_SIZE(stages); i++)
			expire_stage(writeback, stages[i], now);
		await_unloaded(writeback, now);
		pool_wake(&writeback->senders);
		data_empty_trash(writeback);
		records_compact(writeback);
		spill_trim(writeback);
		for (int64_t due;
		     !writeback->stopping &&
		     (due = MAX(writeback->timer_due, now + MIN_TICK)) > clock_monotonic();)
			lock_wait_until(&writeback->timer_wake, &writeback->lock,
					MIN(due, clock_monotonic() + REFUSAL_DELAY));
	}
	lock_release(&writeback->lock);
	return NULL;
}

int schedule_start(struct writeback *writeback, round_runner *send)
{
	assert_locked(&writeback->lock);
	writeback->send = send;
	spill_start(writeback);
	pool_init(&writeback->senders, &sender_ops, writeback, &writeback->lock);

	int error = thread_start(&writeback->timer, "larder-pending", run_timer, writeback);

	writeback->running = !error;
	return error;
}
