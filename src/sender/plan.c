/* Choosing an inode's next step, or the inode that it must wait for. Nothing here changes. */
#include "send.h"

/* The directory, or one above it, that is in no state to have its entries changed; or NULL. */
static struct writeback_inode *unready(struct writeback_inode *directory)
{
	if (!inode_is_remote(directory))
		return directory;
	for (; directory; directory = inode_parent(directory, REMOTE))
		if (inode_is_astray(directory) || (directory->flags & OPENING))
			return directory;
	return NULL;
}

static struct writeback_inode *unready_at(const struct slot *slot)
{
	return slot ? unready(slot->directory) : NULL;
}

/* Whether one rename can put `successor` in place of `old`, so that the name never lacks a file. */
static bool is_replaceable(const struct dentry *old, const struct dentry *successor)
{
	const struct writeback_inode *inode = old->inode;

	return !old->slots[LOCAL] && !old->slots[AIM] && !inode->directory &&
	       !successor->inode->directory && inode_count_dentries(inode) == 1 &&
	       !(inode->flags & UPDATING);
}

/* A directory cannot move below itself: a directory in between must first move out of it. */
static struct writeback_inode *in_between(const struct writeback_inode *inode,
					  struct writeback_inode *target)
{
	struct writeback_inode *unsettled = NULL;

	for (; target && target != inode; target = inode_parent(target, REMOTE))
		if (!unsettled && !inode_is_settled(target))
			unsettled = target;
	return target ? unsettled : NULL;
}

static struct writeback_inode *blocker_of_place(const struct writeback *writeback,
						const struct dentry *dentry)
{
	const struct slot *slot = dentry->slots[LOCAL];
	const struct dentry *occupant = slot->dentries[REMOTE];
	struct writeback_inode *blocker =
		unready_at(slot)
			?: unready_at(dentry->slots[REMOTE] ?: inode_slot(dentry->inode, REMOTE));

	if (blocker)
		return blocker;
	if (slot->dentries[AIM])
		return slot->dentries[AIM]->inode;
	if (occupant && (!is_replaceable(occupant, dentry) || occupant->inode->stage == SENDING))
		return occupant->inode;
	/* The backing mount may ignore case. */
	slot = slot_find_vacated(writeback, slot->directory, slot->text);
	if (slot && slot->dentries[REMOTE] != dentry)
		return slot->dentries[REMOTE]->inode;
	slot = dentry->slots[LOCAL];
	return dentry->inode->directory ? in_between(dentry->inode, slot->directory) : NULL;
}

/* The inode that the oldest unsettled entry of a directory waits for, or NULL. */
static struct writeback_inode *first_unsettled(const struct writeback_inode *inode)
{
	if (!inode->directory || list_empty(&inode->directory->unsettled))
		return NULL;

	const struct slot *slot =
		list_first(&inode->directory->unsettled, struct slot, unsettled_link);

	return (slot->dentries[AIM] ?: slot->dentries[LOCAL] ?: slot->dentries[REMOTE])->inode;
}

static struct writeback_inode *blocker_of_removal(const struct dentry *dentry)
{
	const struct slot *slot = dentry->slots[REMOTE];

	if (slot->dentries[AIM])
		return slot->dentries[AIM]->inode;
	if (slot->dentries[LOCAL] && is_replaceable(dentry, slot->dentries[LOCAL]))
		return slot->dentries[LOCAL]->inode;
	return unready_at(slot) ?: first_unsettled(dentry->inode);
}

/* A directory's times and mode are set last. A sync does not wait for entries made after it. */
static struct writeback_inode *blocker_of_update(const struct writeback_inode *inode)
{
	struct writeback_inode *entry = first_unsettled(inode);

	if (entry && (!inode->directory->awaited || entry->since <= inode->directory->awaited))
		return entry;
	return unready_at(inode_slot(inode, REMOTE));
}

/* Takes the step unless it is blocked. Otherwise `plan` keeps the first blocker. */
static bool try_step(struct step *plan, enum step_kind kind, struct dentry *dentry,
		     struct writeback_inode *blocker)
{
	if (!blocker)
		*plan = (struct step){ kind, dentry, NULL };
	else if (!plan->blocker)
		plan->blocker = blocker;
	return !blocker;
}

static bool is_moving_away(const struct dentry *dentry)
{
	return dentry->slots[LOCAL] && dentry->slots[REMOTE] && !dentry_is_settled(dentry);
}

/* New names come before removals, since a link needs a name to start from. */
static bool plan_names(struct step *plan, const struct send *send)
{
	const struct writeback_inode *inode = send->inode;
	struct dentry *dentry;

	list_for_each(dentry, &inode->dentries, link)
		if (dentry->slots[LOCAL] && !dentry_is_settled(dentry) &&
		    try_step(plan, STEP_PLACE, dentry, blocker_of_place(send->writeback, dentry)))
			return true;
	list_for_each(dentry, &inode->dentries, link)
		if (!dentry->slots[LOCAL] && dentry->slots[REMOTE] &&
		    try_step(plan, STEP_REMOVE, dentry, blocker_of_removal(dentry)))
			return true;
	list_for_each(dentry, &inode->dentries, link)
		if (inode->steps_aside && is_moving_away(dentry) && !dentry_stands_aside(dentry) &&
		    try_step(plan, STEP_ASIDE, dentry, unready_at(dentry->slots[REMOTE])))
			return true;
	return false;
}

struct step step_choose(const struct send *send)
{
	const struct writeback_inode *inode = send->inode;
	struct dentry *aiming = inode_dentry(inode, AIM), *remote = inode_dentry(inode, REMOTE);
	bool named = inode->id == ROOT_ID || inode_dentry(inode, LOCAL);
	/* A name that is newer than the snapshot must not be given to the older bytes. */
	unsigned done = inode->renamed ? 0 : send->done;
	bool outdated = named && inode_is_remote(inode) && (inode->dirty & ~done);
	struct step plan = { .kind = STEP_NONE };

	if (aiming) {
		try_step(&plan, STEP_RESOLVE, aiming,
			 unready_at(aiming->slots[AIM]) ?: unready_at(aiming->slots[REMOTE]));
		return plan;
	}
	if ((inode->flags & OPENING) && inode_is_remote(inode)) {
		try_step(&plan, STEP_OPEN, remote, unready_at(inode_slot(inode, REMOTE)));
		return plan;
	}
	/* A file's bytes go before its name does, so that a conflict leaves theirs where it is. */
	if (outdated && (inode->flags & HELD)) {
		try_step(&plan, STEP_UPDATE, remote, blocker_of_update(inode));
		return plan;
	}
	if (plan_names(&plan, send) || plan.blocker)
		return plan;
	if (outdated)
		try_step(&plan, STEP_UPDATE, remote, blocker_of_update(inode));
	else if (named && !inode->directory && !inode_has_work(inode) && !send->offered)
		try_step(&plan, STEP_RELEASE, remote, unready_at(inode_slot(inode, REMOTE)));
	return plan;
}
