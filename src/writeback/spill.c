/* The cells of unloaded inodes, and the index that finds them by id, by name and by directory. */
#include "record.h"

#include <fcntl.h>
#include <unistd.h>
#include <xxhash.h>

#include <larder/base/spellings.h>

#define CELL_SIZE 512
/* The buckets never grow, so that no change waits for a rehash. */
#define BUCKET_BITS  16
#define LOADS_A_TURN 8

/* What an inode has beside its record. */
struct cell_header {
	uint64_t checksum; /* of all that follows, up to the record's end */
	uint64_t since, stored, counted_bytes;
	int64_t first_changed;
	uint16_t length, name_offset, name_length; /* of the record, and of the name within it */
	bool counted, recovered, is_local, is_held;
};

struct cell {
	struct cell_header header;
	char record[CELL_SIZE - sizeof(struct cell_header)];
};

enum chain {
	BY_ID,
	BY_NAME,
	CHAINS
};

/* An entry has the number of its cell. No cell has the number 0, which ends a chain. */
struct entry {
	uint64_t id; /* 0 if the cell is free */
	int64_t queued;
	uint32_t name_hash;
	uint32_t chained[CHAINS];
	uint32_t previous, next; /* in its directory, or in the list of free cells */
};

/* Only the pages that have been used take memory. */
struct spill_index {
	uint32_t buckets[CHAINS][1 << BUCKET_BITS];
	uint32_t highest, first_free;
	struct entry entries[MAX_INODES + 1];
};

/* The index */

static uint32_t shorten(uint64_t key)
{
	return (key * 0x9e3779b97f4a7c15ULL) >> 32;
}

static uint32_t *bucket_of(struct spill_index *index, enum chain chain, uint32_t hash)
{
	return &index->buckets[chain][hash >> (32 - BUCKET_BITS)];
}

static uint32_t hash_of(const struct entry *entry, enum chain chain)
{
	return chain == BY_ID ? shorten(entry->id) : entry->name_hash;
}

static void count_entry(struct spill *spill, const struct dentry *dentry,
			struct directory *directory, int change)
{
	spill->count += change;
	directory->unloaded.count += change;
	directory->unloaded.unsettled += dentry_is_settled(dentry) ? 0 : change;
	directory->local_count += dentry->slots[LOCAL] ? change : 0;
	if (directory->unloaded.count != (change > 0))
		return;
	spill->directory_count += change;
	if (change > 0)
		list_append(&spill->directories, &directory->unloaded.link);
	else
		list_remove(&directory->unloaded.link);
}

static uint32_t free_cell(const struct spill_index *index)
{
	return index->first_free ? index->first_free : index->highest + 1;
}

static void add_entry(struct spill_index *index, struct directory *directory, struct entry entry)
{
	uint32_t number = free_cell(index);

	index->first_free = index->entries[number].next;
	index->highest = MAX(index->highest, number);
	for (enum chain chain = 0; chain < CHAINS; chain++) {
		uint32_t *bucket = bucket_of(index, chain, hash_of(&entry, chain));

		entry.chained[chain] = *bucket;
		*bucket = number;
	}
	entry.previous = directory->unloaded.last;
	*(entry.previous ? &index->entries[entry.previous].next : &directory->unloaded.first) =
		number;
	directory->unloaded.last = number;
	index->entries[number] = entry;
}

static void remove_entry(struct spill_index *index, struct directory *directory, uint32_t number)
{
	struct entry *entry = &index->entries[number];

	for (enum chain chain = 0; chain < CHAINS; chain++) {
		uint32_t *link = bucket_of(index, chain, hash_of(entry, chain));

		while (*link != number)
			link = &index->entries[*link].chained[chain];
		*link = entry->chained[chain];
	}
	*(entry->previous ? &index->entries[entry->previous].next : &directory->unloaded.first) =
		entry->next;
	*(entry->next ? &index->entries[entry->next].previous : &directory->unloaded.last) =
		entry->previous;
	*entry = (struct entry){ .next = index->first_free };
	index->first_free = number;
}

/* Cells */

static size_t size_of(const struct cell *cell)
{
	return sizeof(cell->header) + cell->header.length;
}

static uint64_t checksum_of(const struct cell *cell, uint64_t id)
{
	const size_t skipped = sizeof(cell->header.checksum);

	return XXH3_64bits_withSeed((const char *)cell + skipped, size_of(cell) - skipped, id);
}

static bool write_cell(struct spill *spill, struct writeback_inode *inode, const char *name)
{
	struct buffer record = { 0 };
	struct cell cell;

	record_write(&record, inode);

	bool fits = !record.failed && record.length <= sizeof(cell.record);

	memset(&cell, 0, sizeof(cell));
	if (fits)
		memcpy(cell.record, record.bytes, record.length);
	free(record.bytes);
	if (!fits)
		return false;
	cell.header.since = inode->since;
	cell.header.stored = inode->stored;
	cell.header.counted_bytes = inode->counted_bytes;
	cell.header.first_changed = inode->first_changed;
	cell.header.length = record.length;
	cell.header.name_length = strlen(name);
	cell.header.name_offset =
		(char *)memmem(cell.record, record.length, name, strlen(name)) - cell.record;
	cell.header.counted = inode->counted;
	cell.header.recovered = inode->recovered;
	cell.header.is_local = inode_dentry(inode, LOCAL);
	cell.header.is_held = inode->flags & HELD;
	cell.header.checksum = checksum_of(&cell, inode->id);
	return pwrite(spill->fd, &cell, sizeof(cell), (off_t)free_cell(spill->index) * CELL_SIZE) ==
	       sizeof(cell);
}

static int read_cell(struct writeback *writeback, uint32_t number, struct cell *cell)
{
	struct spill *spill = &writeback->spill;
	int error = seam_fault(SEAM_PENDING)
			    ?: data_read(spill->fd, (char *)cell, sizeof(*cell),
					 (uint64_t)number * CELL_SIZE);

	if (!error &&
	    (size_of(cell) > sizeof(*cell) ||
	     cell->header.checksum != checksum_of(cell, spill->index->entries[number].id)))
		error = -EIO;
	if (error && !spill->error)
		log_error("cannot read a pending change back from the disk of %s: %s; the journal "
			  "has it too, so mount again if this lasts",
			  writeback->dir->path, strerror(-error));
	spill->error = error;
	return error ? -EIO : 0;
}

static int open_record(const struct cell *cell, struct codec *codec, uint64_t *id)
{
	const char *bytes = cell->record;

	return record_open(codec, &bytes, bytes + cell->header.length, id);
}

/* Unloading */

/* Frees an inode and its dentries, and leaves its file and its record as they are. */
static void drop(struct writeback *writeback, struct writeback_inode *inode)
{
	struct dentry *dentry;

	list_for_each(dentry, &inode->dentries, link)
		dentry_forget(writeback, dentry);
	dentries_trim(inode);
	inode->flags = 0;
	inode_unlist(writeback, inode);
}

/* The slot of a dentry that has no other, and that shares it with no dentry; or NULL. */
static struct slot *only_slot(const struct dentry *dentry)
{
	struct slot *slot = dentry->slots[LOCAL] ?: dentry->slots[REMOTE];

	for (enum side side = 0; slot && side < SIDES; side++)
		if (dentry->slots[side] ? dentry->slots[side] != slot || side == AIM
					: slot->dentries[side] != NULL)
			return NULL;
	return slot;
}

static bool only_waits(const struct writeback_inode *inode)
{
	return inode->stage == RESTING && !inode->directory && inode->references == 1 &&
	       list_empty(&inode->touched_link) && list_empty(&inode->waiters) &&
	       !(inode->flags & (UPDATING | DISCARDED | REWRITING)) && !inode->urgent &&
	       !inode->error && !inode->sync_failed && !inode->steps_aside &&
	       inode_has_work(inode) && inode_count_dentries(inode) == 1;
}

bool spill_add(struct writeback *writeback, struct writeback_inode *inode)
{
	struct spill *spill = &writeback->spill;

	assert_locked(&writeback->lock);
	assert(!writeback->journal.draft);
	if (spill->fd < 0 || spill->pauses || spill->count == MAX_INODES || !only_waits(inode))
		return false;

	const struct dentry *dentry = list_first(&inode->dentries, struct dentry, link);
	const struct slot *slot = only_slot(dentry);

	if (!slot || table_find(&writeback->slots, slot->link.key) != &slot->link ||
	    table_find_next(&slot->link))
		return false;
	if (!spill->index)
		spill->index = calloc(1, sizeof(*spill->index));
	if (!spill->index || !write_cell(spill, inode, slot->text))
		return false;
	add_entry(spill->index, slot->directory->directory,
		  (struct entry){ .id = inode->id,
				  .queued = inode->queued,
				  .name_hash = shorten(slot->link.key) });
	spill->oldest = spill->count ? MIN(spill->oldest, inode->queued) : inode->queued;
	count_entry(spill, dentry, slot->directory->directory, 1);
	schedule_remove(writeback, inode);
	drop(writeback, inode);
	slots_trim(writeback);
	return true;
}

/* Loading */

static int restore(struct writeback *writeback, const struct cell *cell,
		   struct writeback_inode **result)
{
	struct writeback_inode *inode = NULL;
	struct codec codec;
	uint64_t id;
	int error = open_record(cell, &codec, &id)
			    ?: record_read_inode(writeback, &codec, id, &inode)
			    ?: record_read_dentries(writeback, &codec, inode);

	if (error && inode)
		drop(writeback, inode);
	if (error)
		return error;
	list_remove(&inode->touched_link);
	inode->shifted = false;
	inode->logged = true;
	inode->since = cell->header.since;
	inode->stored = cell->header.stored;
	inode->counted_bytes = cell->header.counted_bytes;
	inode->first_changed = cell->header.first_changed;
	inode->counted = cell->header.counted;
	inode->recovered = cell->header.recovered;
	*result = inode;
	return 0;
}

static int load(struct writeback *writeback, uint32_t number)
{
	struct spill *spill = &writeback->spill;
	struct writeback_inode *inode = NULL;
	struct cell cell;
	int error = read_cell(writeback, number, &cell) ?: restore(writeback, &cell, &inode);

	assert_locked(&writeback->lock);
	if (error)
		return error;

	const struct dentry *dentry = list_first(&inode->dentries, struct dentry, link);
	struct slot *slot = dentry->slots[LOCAL] ?: dentry->slots[REMOTE];
	struct directory *directory = slot->directory->directory;

	/* The slots that stayed in RAM are mostly newer. */
	if (!dentry_is_settled(dentry)) {
		list_remove(&slot->unsettled_link);
		list_prepend(&directory->unsettled, &slot->unsettled_link);
	}
	schedule_restore(writeback, inode, spill->index->entries[number].queued);
	count_entry(spill, dentry, directory, -1);
	remove_entry(spill->index, directory, number);
	return 0;
}

int spill_load_id(struct writeback *writeback, uint64_t id)
{
	struct spill_index *index = writeback->spill.index;
	uint32_t number = index ? *bucket_of(index, BY_ID, shorten(id)) : 0;

	while (number && index->entries[number].id != id)
		number = index->entries[number].chained[BY_ID];
	return number ? load(writeback, number) : 0;
}

int spill_load_name(struct writeback *writeback, const struct writeback_inode *directory,
		    const char *path)
{
	struct spill_index *index = writeback->spill.index;
	int error = 0;

	if (!directory->directory || !directory->directory->unloaded.count)
		return 0;

	uint32_t hash = shorten(spelling_hash(directory->id, path));

	for (uint32_t number = *bucket_of(index, BY_NAME, hash), next; number && !error;
	     number = next) {
		next = index->entries[number].chained[BY_NAME];
		if (index->entries[number].name_hash == hash)
			error = load(writeback, number);
	}
	return error;
}

int spill_load_first(struct writeback *writeback, const struct directory *directory)
{
	return directory->unloaded.count ? load(writeback, directory->unloaded.first) : 0;
}

int spill_load_unsettled(struct writeback *writeback, const struct directory *directory)
{
	int error = 0;

	while (!error && directory->unloaded.unsettled && list_empty(&directory->unsettled))
		error = spill_load_first(writeback, directory);
	return error;
}

static int64_t first_queued(const struct spill *spill, const struct directory *directory)
{
	return directory->unloaded.count ? spill->index->entries[directory->unloaded.first].queued
					 : FOREVER;
}

void spill_load_queued(struct writeback *writeback, int64_t time, size_t count)
{
	struct spill *spill = &writeback->spill;
	int64_t oldest = FOREVER;

	if (spill->oldest > time)
		return;
	for (size_t passed = 0; passed < spill->directory_count;) {
		struct directory *directory =
			list_first(&spill->directories, struct directory, unloaded.link);
		size_t loads = 0;

		if (!count)
			return;
		list_remove(&directory->unloaded.link);
		list_append(&spill->directories, &directory->unloaded.link);
		while (loads < MIN(count, LOADS_A_TURN) && first_queued(spill, directory) <= time &&
		       spill_load_first(writeback, directory) == 0)
			loads++;
		count -= loads;
		passed = loads ? 0 : passed + 1;
		oldest = MIN(loads ? FOREVER : oldest, first_queued(spill, directory));
	}
	spill->oldest = oldest;
}

/* Reading without loading */

static int describe(const struct cell *cell, struct backing_dirent *entry)
{
	struct codec codec;
	uint64_t id;

	*entry = (struct backing_dirent){
		.name = strndup(cell->record + cell->header.name_offset, cell->header.name_length),
		.has_attributes = cell->header.is_local && cell->header.is_held,
	};
	if (!entry->name)
		return -ENOMEM;
	if (!cell->header.is_local)
		return 0;
	return open_record(cell, &codec, &id) ?: record_read_attributes(&codec, &entry->attributes);
}

int spill_list(struct writeback *writeback, const struct directory *directory,
	       struct backing_listing *listing)
{
	struct cell cell;
	int error = 0;

	for (uint32_t number = directory->unloaded.first; number && !error;
	     number = writeback->spill.index->entries[number].next)
		error = read_cell(writeback, number, &cell)
				?: describe(&cell, &listing->entries[listing->count++]);
	return error;
}

bool spill_next(const struct writeback *writeback, uint32_t *cell)
{
	const struct spill_index *index = writeback->spill.index;

	while (index && ++*cell <= index->highest)
		if (index->entries[*cell].id)
			return true;
	return false;
}

int spill_copy_record(struct writeback *writeback, uint32_t number, struct buffer *buffer)
{
	struct cell cell;
	int error = read_cell(writeback, number, &cell);

	if (!error)
		buffer_add(buffer, cell.record, cell.header.length);
	return error;
}

/* The file */

void spill_start(struct writeback *writeback)
{
	writeback->spill.fd = openat(writeback->fd, ".", O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);
}

void spill_trim(struct writeback *writeback)
{
	struct spill *spill = &writeback->spill;

	if (spill->count || !spill->index)
		return;
	free(spill->index);
	spill->index = NULL;
	released(writeback, ftruncate(spill->fd, 0));
}

void spill_finish(struct writeback *writeback)
{
	free(writeback->spill.index);
	if (writeback->spill.fd >= 0)
		close(writeback->spill.fd);
}
