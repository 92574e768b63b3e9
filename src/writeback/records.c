/* Keeping the journal in step with the overlay: commits, syncs and rewrites. */
#include "record.h"

#include <sched.h>

/* The journal is rewritten once it has grown to this many times its size after the last rewrite. */
#define GROWTH_FACTOR 4
#define MIN_REWRITE   (4 * MIB)
/* Room that a client's change must leave in the journal, so that sending works on a full disk. */
#define RESERVE	       (256 * KIB)
#define MAX_KEPT_FRAME (64 * KIB)

/* Rewriting */

struct rewrite {
	struct writeback *writeback;
	struct journal draft;
	struct buffer frame;
	bool yields; /* the lock is released between frames, and for the syncs */
};

static int flush(struct rewrite *rewrite, size_t at_least)
{
	struct buffer *frame = &rewrite->frame;

	if (frame->failed)
		return -ENOMEM;
	if (frame->length < at_least)
		return 0;

	int error = journal_append(&rewrite->draft, frame->bytes, frame->length);

	frame->length = 0;
	if (rewrite->yields)
		released(rewrite->writeback, sched_yield());
	return error;
}

/* An inode that is loaded or made meanwhile joins the end of the list, and none is unloaded. */
static int write_state(struct rewrite *rewrite)
{
	struct writeback *writeback = rewrite->writeback;
	int error = 0;

	for (uint32_t cell = 0; !error && spill_next(writeback, &cell);)
		error = spill_copy_record(writeback, cell, &rewrite->frame)
				?: flush(rewrite, MAX_KEPT_FRAME);
	writeback->next_rewritten = writeback->all.next;
	while (!error && writeback->next_rewritten != &writeback->all) {
		struct writeback_inode *inode =
			container_of(writeback->next_rewritten, struct writeback_inode, all_link);

		writeback->next_rewritten = inode->all_link.next;
		if (record_is_due(inode))
			record_write(&rewrite->frame, inode);
		error = flush(rewrite, MAX_KEPT_FRAME);
	}
	writeback->next_rewritten = NULL;
	return error ? error : flush(rewrite, 0);
}

static int rewrite_journal(struct writeback *writeback, bool yields)
{
	struct journal *journal = &writeback->journal;
	struct rewrite rewrite = { .writeback = writeback, .yields = yields };
	int error = journal_begin_draft(journal, &rewrite.draft);

	if (error)
		return error;
	error = write_state(&rewrite);
	free(rewrite.frame.bytes);
	/* The draft may have only some of the inodes that are touched. */
	if (!error && yields)
		error = records_commit(writeback);
	if (error)
		journal_drop_draft(journal);
	else
		error = journal_finish_draft(journal, yields ? &writeback->lock : NULL);
	if (!error)
		journal_reserve(journal, RESERVE);
	return error;
}

int records_rewrite(struct writeback *writeback)
{
	assert_locked(&writeback->lock);
	if (writeback->journal.syncing || writeback->journal.draft)
		return -EIO;
	return rewrite_journal(writeback, false);
}

static bool has_grown(const struct writeback *writeback)
{
	bool has_only_root = writeback->inodes.count + writeback->spill.count == 1;
	uint64_t live = has_only_root ? 0 : writeback->journal.rewritten;

	return writeback->journal.length > MAX(GROWTH_FACTOR * live, MIN_REWRITE);
}

void records_compact(struct writeback *writeback)
{
	struct journal *journal = &writeback->journal;

	/* After a failure, the journal must grow again before the next try. */
	if (has_grown(writeback) && !journal->broken && rewrite_journal(writeback, true) < 0)
		journal->rewritten = journal->length;
}

/* Committing */

int records_prepare(struct writeback *writeback, bool frees)
{
	assert_locked(&writeback->lock);
	if (writeback->access == WRITEBACK_READ)
		return -EROFS;

	int error = writeback->journal.broken ? records_rewrite(writeback) : 0;

	if (!error)
		error = journal_reserve(&writeback->journal, frees ? RESERVE / 4 : RESERVE);
	return error == -EDQUOT ? -ENOSPC : error;
}

/* A directory stays for what is below it. Any other inode is handed over to the tree. */
static void forget_if_idle(struct writeback *writeback, struct writeback_inode *inode)
{
	if (inode->directory && inode_dentry(inode, LOCAL) && inode->stage != SENDING &&
	    directory_is_empty(inode->directory) && !inode_has_work(inode))
		dentry_forget(writeback, inode_dentry(inode, LOCAL));
}

static void commit_inode(struct writeback *writeback, struct writeback_inode *inode)
{
	forget_if_idle(writeback, inode);
	/* A sender keeps pointers to the dentries of its inode. */
	if (inode->stage != SENDING)
		dentries_trim(inode);
	list_remove(&inode->touched_link);
	record_write(&writeback->frame, inode);
	schedule_update(writeback, inode);
	slots_trim(writeback);
	if (!record_is_due(inode) && !inode->users && inode->stage != SENDING)
		inode_unlist(writeback, inode);
}

int records_commit(struct writeback *writeback)
{
	struct buffer *frame = &writeback->frame;
	struct journal *journal = &writeback->journal;
	bool was_broken = journal->broken;
	int error = 0;

	assert_locked(&writeback->lock);
	slots_trim(writeback);
	while (!list_empty(&writeback->touched))
		commit_inode(writeback,
			     list_first(&writeback->touched, struct writeback_inode, touched_link));
	journal->broken |= frame->failed;
	if ((frame->length || frame->failed) && (journal->fd >= 0 || journal->broken)) {
		error = journal_append(journal, frame->bytes, frame->length);
		if (error)
			error = records_rewrite(writeback);
		else if (has_grown(writeback))
			schedule_wake_timer(writeback, 0);
	}
	if (error && !was_broken)
		log_error("cannot write %s/pending/journal: %s; no change is deferred until that "
			  "works again",
			  writeback->dir->path, strerror(-error));
	if (frame->capacity > MAX_KEPT_FRAME || frame->failed) {
		free(frame->bytes);
		*frame = (struct buffer){ 0 };
	}
	frame->length = 0;
	return error ? -EIO : 0;
}

int records_sync(struct writeback *writeback)
{
	int error =
		records_commit(writeback) ?: journal_sync(&writeback->journal, &writeback->lock);

	return error && records_rewrite(writeback) < 0 ? -EIO : 0;
}
