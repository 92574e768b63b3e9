/* Inodes, dentries and slots, and the paths that they spell. */
#include <larder/writeback/internal/state.h>

#include <larder/base/spellings.h>

/* Inodes */

static struct directory *directory_new(void)
{
	struct directory *directory = calloc(1, sizeof(*directory));

	if (!directory)
		return NULL;
	list_init(&directory->slots);
	list_init(&directory->unsettled);
	list_init(&directory->ready);
	list_init(&directory->turn_link);
	return directory;
}

struct writeback_inode *inode_new(struct writeback *writeback, uint64_t id,
				  const struct stat *attributes)
{
	struct writeback_inode *inode = calloc(1, sizeof(*inode));

	assert_locked(&writeback->lock);
	if (inode && S_ISDIR(attributes->st_mode) && !(inode->directory = directory_new())) {
		free(inode);
		return NULL;
	}
	if (!inode)
		return NULL;
	inode->id = id ? id : writeback->next_id++;
	inode->attributes = *attributes;
	inode->references = 1;
	inode->listed = true;
	list_init(&inode->dentries);
	list_init(&inode->touched_link);
	list_init(&inode->queue_link);
	list_init(&inode->waiters);
	list_init(&inode->idle_link);
	list_append(&writeback->all, &inode->all_link);
	table_insert(&writeback->inodes, &inode->link, inode->id);
	inode_touch(writeback, inode);
	return inode;
}

struct writeback_inode *inode_find(const struct writeback *writeback, uint64_t id)
{
	struct table_link *link = table_find(&writeback->inodes, id);

	return link ? container_of(link, struct writeback_inode, link) : NULL;
}

struct writeback_inode *inode_get(struct writeback_inode *inode)
{
	assert(inode->references);
	inode->references++;
	return inode;
}

void inode_put(struct writeback *writeback, struct writeback_inode *inode)
{
	assert_locked(&writeback->lock);
	if (!inode)
		return;
	if (--inode->references) {
		if (inode->references == 1)
			schedule_note_idle(writeback, inode);
		return;
	}
	assert(!inode->listed && !inode->users && list_empty(&inode->waiters));
	if (inode->flags & HAS_FILE)
		data_trash(writeback, inode->file_id, inode->stored);
	inode_end_update(writeback, inode);
	edits_reset(&inode->edits, 0);
	edits_reset(&inode->newer, 0);
	free(inode->directory);
	free(inode->user);
	free(inode->link_text);
	free(inode->xattrs.bytes);
	free(inode->found);
	free(inode);
}

void inode_touch(struct writeback *writeback, struct writeback_inode *inode)
{
	assert_locked(&writeback->lock);
	if (inode->listed && list_empty(&inode->touched_link))
		list_append(&writeback->touched, &inode->touched_link);
}

void inode_change(struct writeback *writeback, struct writeback_inode *inode, unsigned dirty)
{
	inode->dirty |= dirty;
	inode->redirtied |= dirty;
	writeback->changes++;
	if (!inode->since) {
		inode->since = writeback->changes;
		inode->first_changed = clock_monotonic();
	}
	inode_touch(writeback, inode);
	schedule_note_change(writeback, inode);
}

void inode_end_update(struct writeback *writeback, struct writeback_inode *inode)
{
	inode->flags &= ~UPDATING;
	if (inode->superseded)
		data_trash(writeback, inode->superseded->file_id, 0);
	if (inode->undo_id)
		data_trash(writeback, inode->undo_id, 0);
	inode->undo_id = 0;
	edits_reset(&inode->unsure, 0);
	free(inode->superseded);
	inode->superseded = NULL;
}

void inode_unlist(struct writeback *writeback, struct writeback_inode *inode)
{
	assert(inode->listed && list_empty(&inode->dentries));
	inode->listed = false;
	list_remove(&inode->touched_link);
	if (writeback->next_rewritten == &inode->all_link)
		writeback->next_rewritten = inode->all_link.next;
	list_remove(&inode->all_link);
	table_remove(&writeback->inodes, &inode->link);
	inode_put(writeback, inode);
}

struct dentry *inode_dentry(const struct writeback_inode *inode, enum side side)
{
	struct dentry *dentry;

	list_for_each(dentry, &inode->dentries, link)
		if (dentry->slots[side])
			return dentry;
	return NULL;
}

struct slot *inode_slot(const struct writeback_inode *inode, enum side side)
{
	const struct dentry *dentry = inode_dentry(inode, side);

	return dentry ? dentry->slots[side] : NULL;
}

struct writeback_inode *inode_parent(const struct writeback_inode *inode, enum side side)
{
	const struct slot *slot = inode_slot(inode, side);

	return slot ? slot->directory : NULL;
}

size_t inode_count_dentries(const struct writeback_inode *inode)
{
	const struct dentry *dentry;
	size_t count = 0;

	list_for_each(dentry, &inode->dentries, link)
		count++;
	return count;
}

bool inode_is_remote(const struct writeback_inode *inode)
{
	return inode->id == ROOT_ID || inode_dentry(inode, REMOTE);
}

bool inode_is_settled(const struct writeback_inode *inode)
{
	const struct dentry *dentry;

	list_for_each(dentry, &inode->dentries, link)
		if (!dentry_is_settled(dentry))
			return false;
	return true;
}

bool inode_has_work(const struct writeback_inode *inode)
{
	if (!inode_is_settled(inode))
		return true;
	return (inode->dirty || (inode->flags & OPENING)) && inode_is_remote(inode);
}

bool inode_is_reported(const struct writeback_inode *inode)
{
	const struct slot *slot = inode_slot(inode, REMOTE);

	return inode_has_work(inode) &&
	       (inode_dentry(inode, LOCAL) || !slot || !slot->dentries[LOCAL]);
}

bool inode_is_shown(const struct writeback_inode *inode)
{
	if (!inode->directory)
		return inode->flags & HELD;
	return inode->dirty || !inode_is_remote(inode) ||
	       !list_empty(&inode->directory->unsettled) || inode->directory->unloaded.unsettled;
}

bool inode_is_astray(const struct writeback_inode *inode)
{
	const struct dentry *dentry = inode_dentry(inode, AIM);

	return dentry && dentry->slots[REMOTE] && inode->stage != SENDING;
}

bool directory_is_empty(const struct directory *directory)
{
	return list_empty(&directory->slots) && !directory->unloaded.count;
}

/* Dentries */

struct dentry *dentry_new(struct writeback_inode *inode)
{
	struct dentry *dentry = calloc(1, sizeof(*dentry));

	if (!dentry)
		return NULL;
	dentry->inode = inode;
	list_append(&inode->dentries, &dentry->link);
	return dentry;
}

static bool slot_is_used(const struct slot *slot)
{
	return slot->dentries[LOCAL] || slot->dentries[REMOTE] || slot->dentries[AIM];
}

static void shift(struct writeback *writeback, struct writeback_inode *inode)
{
	inode->shifted = true;
	inode_touch(writeback, inode);
}

/* The inodes that share a slot wait for each other, so a change to the slot concerns them all. */
static void slot_put(struct writeback *writeback, struct slot *slot, enum side side,
		     struct dentry *dentry)
{
	struct directory *directory = slot->directory->directory;
	bool was_used = slot_is_used(slot);

	if (side == LOCAL)
		directory->local_count += dentry ? 1 : -1;
	slot->dentries[side] = dentry;
	for (enum side other = 0; other < SIDES; other++)
		if (slot->dentries[other])
			shift(writeback, slot->dentries[other]->inode);

	bool unsettled = slot->dentries[LOCAL] != slot->dentries[REMOTE] || slot->dentries[AIM];

	if (!was_used || !unsettled)
		list_remove(&slot->unsettled_link);
	if (!slot_is_used(slot))
		list_append(&writeback->spare_slots, &slot->unsettled_link);
	else if (unsettled && list_empty(&slot->unsettled_link))
		list_append(&directory->unsettled, &slot->unsettled_link);
}

void dentry_set(struct writeback *writeback, struct dentry *dentry, enum side side,
		struct slot *slot)
{
	struct slot *old = dentry->slots[side];

	assert_locked(&writeback->lock);
	if (slot == old)
		return;
	assert(!slot || !slot->dentries[side]);
	dentry->slots[side] = slot;
	if (old)
		slot_put(writeback, old, side, NULL);
	if (slot)
		slot_put(writeback, slot, side, dentry);
	shift(writeback, dentry->inode);
}

void dentry_forget(struct writeback *writeback, struct dentry *dentry)
{
	dentry_set(writeback, dentry, LOCAL, NULL);
	dentry_set(writeback, dentry, REMOTE, NULL);
}

bool dentry_stands_aside(const struct dentry *dentry)
{
	const struct slot *slot = dentry->slots[REMOTE];

	return slot && slot != dentry->slots[LOCAL] &&
	       strncmp(slot->text, TEMPORARY_PREFIX, strlen(TEMPORARY_PREFIX)) == 0 &&
	       strstr(slot->text, STEP_ASIDE_SUFFIX);
}

bool dentry_is_settled(const struct dentry *dentry)
{
	return dentry->slots[LOCAL] == dentry->slots[REMOTE] && !dentry->slots[AIM];
}

void dentries_trim(struct writeback_inode *inode)
{
	struct dentry *dentry;
	struct dentry *next;

	list_for_each_safe(dentry, next, &inode->dentries, link) {
		if (dentry->slots[LOCAL] || dentry->slots[REMOTE] || dentry->slots[AIM])
			continue;
		list_remove(&dentry->link);
		free(dentry);
	}
}

/* Slots */

struct slot *slot_find_vacated(const struct writeback *writeback,
			       const struct writeback_inode *directory, const char *text)
{
	struct table_link *link = table_find(&writeback->slots, spelling_hash(directory->id, text));

	for (; link; link = table_find_next(link)) {
		struct slot *slot = container_of(link, struct slot, link);

		if (slot->directory == directory && slot->dentries[REMOTE] &&
		    !slot->dentries[LOCAL] && spellings_match_first(slot->text, text))
			return slot;
	}
	return NULL;
}

struct slot *slot_find(const struct writeback *writeback, const struct writeback_inode *directory,
		       const char *text, size_t length)
{
	struct table_link *link = table_find(&writeback->slots, spelling_hash(directory->id, text));

	for (; link; link = table_find_next(link)) {
		struct slot *slot = container_of(link, struct slot, link);

		if (slot->directory == directory && strncmp(slot->text, text, length) == 0 &&
		    !slot->text[length])
			return slot;
	}
	return NULL;
}

struct slot *slot_add(struct writeback *writeback, struct writeback_inode *directory,
		      const char *text, size_t length)
{
	struct slot *slot = slot_find(writeback, directory, text, length);

	if (slot)
		return slot;
	slot = calloc(1, sizeof(*slot) + length + 1);
	if (!slot)
		return NULL;
	slot->directory = directory;
	memcpy(slot->text, text, length);
	list_append(&directory->directory->slots, &slot->directory_link);
	list_append(&writeback->spare_slots, &slot->unsettled_link);
	table_insert(&writeback->slots, &slot->link, spelling_hash(directory->id, text));
	return slot;
}

struct slot *slot_get(struct writeback *writeback, struct writeback_inode *directory,
		      const char *text, size_t length)
{
	if (spill_load_name(writeback, directory, text) < 0)
		return NULL;
	return slot_add(writeback, directory, text, length);
}

void slots_trim(struct writeback *writeback)
{
	struct slot *slot;
	struct slot *next;

	list_for_each_safe(slot, next, &writeback->spare_slots, unsettled_link) {
		list_remove(&slot->unsettled_link);
		list_remove(&slot->directory_link);
		table_remove(&writeback->slots, &slot->link);
		if (directory_is_empty(slot->directory->directory))
			inode_touch(writeback, slot->directory);
		free(slot);
	}
}

/* Paths */

static const struct slot *slot_on_path(const struct writeback_inode *directory, enum side side)
{
	return inode_slot(directory, side) ?: inode_slot(directory, REMOTE);
}

char *directory_path(const struct writeback_inode *directory, const char *text, enum side side)
{
	size_t size = text ? strlen(text) + 1 : 0;
	const struct slot *slot;

	for (slot = slot_on_path(directory, side); slot; slot = slot_on_path(slot->directory, side))
		size += strlen(slot->text) + 1;

	char *path = calloc(1, MAX(size, 1));

	if (!path)
		return NULL;

	size_t end = size;

	if (text) {
		end -= strlen(text) + 1;
		memcpy(path + end, text, size - end);
	}
	for (slot = slot_on_path(directory, side); slot;
	     slot = slot_on_path(slot->directory, side)) {
		size_t length = strlen(slot->text);

		path[end - 1] = end == size ? '\0' : '/';
		end -= length + 1;
		memcpy(path + end, slot->text, length);
	}
	return path;
}

char *slot_path(const struct slot *slot, enum side side)
{
	return directory_path(slot->directory, slot->text, side);
}

struct walk overlay_walk(struct writeback *writeback, const char *path)
{
	struct walk walk = { .inode = writeback->root, .rest = path };

	assert_locked(&writeback->lock);
	while (*walk.rest) {
		walk.error = spill_load_name(writeback, walk.inode, walk.rest);
		walk.hidden = walk.error != 0;
		if (walk.error)
			break;

		size_t length = strcspn(walk.rest, "/");
		const struct slot *slot = slot_find(writeback, walk.inode, walk.rest, length);

		if (!slot || !slot->dentries[LOCAL]) {
			walk.hidden = (slot && slot_is_used(slot)) || !walk.inode->directory ||
				      !inode_is_remote(walk.inode);
			/* Another spelling would find the file that is about to leave the name. */
			walk.hidden |= writeback->ignores_case &&
				       slot_find_vacated(writeback, walk.inode, walk.rest);
			break;
		}
		walk.dentry = slot->dentries[LOCAL];
		walk.inode = walk.dentry->inode;
		walk.rest += length + (walk.rest[length] == '/');
	}
	return walk;
}
