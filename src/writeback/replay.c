/* Building the overlay from the journal's records. The last record of an id counts. */
#include "record.h"

/* The last record of one id, which points into the journal's bytes. */
struct record {
	struct table_link link;
	struct list order_link;
	struct codec codec;
	struct writeback_inode *inode;
};

struct loader {
	struct writeback *writeback;
	struct table records;
	struct list order;
};

static int note_record(struct loader *loader, struct codec codec, uint64_t id)
{
	struct table_link *link = table_find(&loader->records, id);
	struct record *record = link ? container_of(link, struct record, link) : NULL;

	if (!record) {
		record = calloc(1, sizeof(*record));
		if (!record)
			return -ENOMEM;
		table_insert(&loader->records, &record->link, id);
		list_append(&loader->order, &record->order_link);
	}
	record->codec = codec;
	loader->writeback->next_id = MAX(loader->writeback->next_id, id + 1);
	return 0;
}

static int note_frame(void *loader, const char *payload, size_t length)
{
	const char *end = payload + length;
	int error = 0;

	while (!error && payload < end) {
		struct codec codec;
		uint64_t id;

		error = record_open(&codec, &payload, end, &id) ?: note_record(loader, codec, id);
	}
	return error;
}

/* Whether the directories above a slot lead to the root, on one side and without a loop. */
static bool leads_to_root(const struct writeback *writeback, const struct slot *slot,
			  enum side side)
{
	for (size_t depth = 0; slot && depth < writeback->inodes.count; depth++) {
		if (slot->directory == writeback->root)
			return true;
		slot = inode_slot(slot->directory, side);
	}
	return false;
}

/* Checks the invariants of inode.h. */
static bool is_sound(const struct writeback *writeback, const struct writeback_inode *inode)
{
	mode_t mode = inode->attributes.st_mode;
	bool held = inode->flags & HELD;
	const struct dentry *dentry;

	if (held ? !S_ISREG(mode) && !(S_ISLNK(mode) && inode->link_text)
		 : inode_count_dentries(inode) > 1 || (inode->dirty & DIRTY_BYTES))
		return false;
	list_for_each(dentry, &inode->dentries, link) {
		if (!held && !S_ISDIR(mode) && !dentry->slots[REMOTE])
			return false;
		for (enum side side = 0; side < SIDES; side++)
			if (dentry->slots[side] &&
			    !leads_to_root(writeback, dentry->slots[side], MIN(side, REMOTE)))
				return false;
	}
	return true;
}

static int build(struct loader *loader)
{
	struct writeback *writeback = loader->writeback;
	struct record *record;
	int error = 0;

	list_for_each(record, &loader->order, order_link)
		error = error
				?: record_read_inode(writeback, &record->codec, record->link.key,
						     &record->inode);
	list_for_each(record, &loader->order, order_link)
		if (!error && record->inode)
			error = record_read_dentries(writeback, &record->codec, record->inode);
	list_for_each(record, &loader->order, order_link)
		if (!error && record->inode && !is_sound(writeback, record->inode))
			error = -EUCLEAN;
	return error;
}

int records_load(struct writeback *writeback, const char *bytes, size_t length, uint64_t *end)
{
	struct loader loader = { .writeback = writeback };
	struct record *record;
	struct record *next;
	int error = table_init(&loader.records);

	assert_locked(&writeback->lock);
	if (error)
		return error;
	list_init(&loader.order);
	error = journal_parse(bytes, length, note_frame, &loader, end) ?: build(&loader);
	list_for_each_safe(record, next, &loader.order, order_link)
		free(record);
	table_finish(&loader.records);
	return error;
}
