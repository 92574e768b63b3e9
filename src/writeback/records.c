/*
 * The overlay as records in the journal. A record is the whole state of one inode, or says that the
 * inode is gone, and the last record of an id counts. It is a length and then numbers in LEB128:
 * the id, and for an inode that stays, the fields in the order of code_inode() and code_dentry().
 */
#include <larder/writeback/internal/state.h>

#include <endian.h>

/* The journal is rewritten once it has grown to this many times its size after the last rewrite. */
#define GROWTH_FACTOR 4
#define MIN_REWRITE   (4 * MIB)
/* Room that a client's change must leave in the journal, so that sending works on a full disk. */
#define RESERVE	       (256 * KIB)
#define MAX_KEPT_FRAME (64 * KIB)
#define MAX_ID	       ((uint64_t)1 << 63)

/* Writes to `buffer` if there is one, and otherwise reads from `next` up to `end`. */
struct codec {
	struct buffer *buffer;
	const char *next, *end;
	int error;
};

static void buffer_add(struct buffer *buffer, const void *bytes, size_t count)
{
	if (buffer->capacity - buffer->length < count) {
		size_t capacity = 2 * (buffer->length + count) + 256;
		char *larger = realloc(buffer->bytes, capacity);

		buffer->failed |= !larger;
		if (!larger)
			return;
		buffer->bytes = larger;
		buffer->capacity = capacity;
	}
	if (bytes && count)
		memcpy(buffer->bytes + buffer->length, bytes, count);
	buffer->length += count;
}

static uint64_t code_number(struct codec *codec, uint64_t value)
{
	unsigned char bytes[10];
	size_t count = 0;

	if (codec->buffer) {
		for (uint64_t rest = value; !count || rest; rest >>= 7)
			bytes[count++] = (rest & 0x7f) | (rest > 0x7f ? 0x80 : 0);
		buffer_add(codec->buffer, bytes, count);
		return value;
	}
	for (value = 0; codec->next < codec->end && count < sizeof(bytes); count++) {
		unsigned char byte = *codec->next++;

		value |= (uint64_t)(byte & 0x7f) << (7 * count);
		if (!(byte & 0x80))
			return value;
	}
	codec->error = -EUCLEAN;
	return 0;
}

/* Other threads read an inode's constant fields without the lock, so writing must not store. */
#define CODE(codec, field)                                                                         \
	do {                                                                                       \
		uint64_t number_ = code_number(codec, (uint64_t)(field));                          \
		if (!(codec)->buffer)                                                              \
			(field) = (__typeof__(field))number_;                                      \
	} while (0)

static uint64_t code_count(struct codec *codec, uint64_t count, uint64_t limit)
{
	count = code_number(codec, count);
	if (count <= limit)
		return count;
	codec->error = -EUCLEAN;
	return 0;
}

/* Returns the bytes where they lie in the input. */
static const char *code_bytes(struct codec *codec, const char *bytes, size_t *length)
{
	*length = code_number(codec, *length);
	if (codec->buffer) {
		buffer_add(codec->buffer, bytes, *length);
		return bytes;
	}
	if (*length > (size_t)(codec->end - codec->next)) {
		codec->error = -EUCLEAN;
		*length = 0;
	}
	codec->next += *length;
	return codec->next - *length;
}

static void *allocate(struct codec *codec, size_t size)
{
	void *memory = calloc(1, size);

	if (!memory)
		codec->error = -ENOMEM;
	return memory;
}

/* What is read is a copy that ends in a NUL, or NULL if it is empty. Returns the length. */
static size_t code_blob(struct codec *codec, char **blob, size_t length)
{
	const char *bytes = code_bytes(codec, *blob, &length);

	if (codec->buffer || !length)
		return length;
	*blob = allocate(codec, length + 1);
	if (*blob)
		memcpy(*blob, bytes, length);
	return *blob ? length : 0;
}

static void code_time(struct codec *codec, struct timespec *time)
{
	CODE(codec, time->tv_sec);
	CODE(codec, time->tv_nsec);
}

static void code_attributes(struct codec *codec, struct stat *attributes)
{
	CODE(codec, attributes->st_mode);
	CODE(codec, attributes->st_dev);
	CODE(codec, attributes->st_ino);
	CODE(codec, attributes->st_nlink);
	CODE(codec, attributes->st_uid);
	CODE(codec, attributes->st_gid);
	CODE(codec, attributes->st_rdev);
	CODE(codec, attributes->st_size);
	CODE(codec, attributes->st_blocks);
	code_time(codec, &attributes->st_atim);
	code_time(codec, &attributes->st_mtim);
	code_time(codec, &attributes->st_ctim);
	if (attributes->st_size < 0)
		codec->error = -EUCLEAN;
}

static void code_user(struct codec *codec, struct writeback_inode *inode)
{
	if (!code_number(codec, inode->user != NULL))
		return;
	if (!inode->user)
		inode->user = allocate(codec, sizeof(*inode->user));

	struct backing_user *user = inode->user;

	if (!user)
		return;
	CODE(codec, user->uid);
	CODE(codec, user->gid);
	user->group_count = code_count(codec, user->group_count, BACKING_MAX_GROUPS);
	for (unsigned i = 0; i < user->group_count; i++)
		CODE(codec, user->groups[i]);
}

static void code_superseded(struct codec *codec, struct writeback_inode *inode)
{
	if (!code_number(codec, inode->superseded != NULL))
		return;
	if (!inode->superseded)
		inode->superseded = allocate(codec, sizeof(*inode->superseded));
	if (!inode->superseded)
		return;
	CODE(codec, inode->superseded->file_id);
	CODE(codec, inode->superseded->size);
	CODE(codec, inode->superseded->cut);
}

static void code_edits(struct codec *codec, struct edits *edits, uint64_t size)
{
	CODE(codec, edits->cut);

	unsigned count = code_count(codec, edits->count, EDITS_MAX_RANGES);

	if (!codec->buffer && count)
		edits->ranges = allocate(codec, count * sizeof(*edits->ranges));
	edits->count = edits->ranges ? count : 0;
	for (unsigned i = 0; i < edits->count; i++) {
		struct range *range = &edits->ranges[i];

		CODE(codec, range->start);
		CODE(codec, range->end);
		if (range->start >= range->end || range->end > size ||
		    (i && range->start <= range[-1].end))
			codec->error = -EUCLEAN;
	}
}

static void code_inode(struct codec *codec, struct writeback_inode *inode)
{
	CODE(codec, inode->flags);
	CODE(codec, inode->dirty);
	CODE(codec, inode->chosen);
	CODE(codec, inode->file_id);
	CODE(codec, inode->base.size);
	code_time(codec, &inode->base.mtime);
	code_time(codec, &inode->base.ctime);
	CODE(codec, inode->base.inode);
	CODE(codec, inode->base_digest);
	CODE(codec, inode->update_digest);
	CODE(codec, inode->undo_id);
	CODE(codec, inode->creation_mode);
	CODE(codec, inode->owner.uid);
	CODE(codec, inode->owner.gid);
	CODE(codec, inode->owner.umask);
	code_user(codec, inode);
	code_superseded(codec, inode);
	code_edits(codec, &inode->unsure, UINT64_MAX);
	code_edits(codec, &inode->edits, inode->attributes.st_size);
	code_blob(codec, &inode->link_text, inode->link_text ? strlen(inode->link_text) : 0);
	inode->xattrs.length = code_blob(codec, &inode->xattrs.bytes, inode->xattrs.length);
}

/* Writing */

static void write_dentry(struct codec *codec, const struct dentry *dentry)
{
	code_number(codec, dentry->staged);
	for (enum side side = 0; side < SIDES; side++) {
		const struct slot *slot = dentry->slots[side];

		code_number(codec, slot ? slot->directory->id : 0);
		if (slot)
			code_bytes(codec, slot->text, &(size_t){ strlen(slot->text) });
	}
}

static bool is_named(const struct writeback_inode *inode)
{
	return inode->id == ROOT_ID || inode_dentry(inode, LOCAL) || inode_dentry(inode, REMOTE) ||
	       inode_dentry(inode, AIM);
}

static void write_record(struct buffer *buffer, struct writeback_inode *inode)
{
	struct codec codec = { .buffer = buffer };
	size_t start = buffer->length;
	const struct dentry *dentry;
	uint32_t length = 0;

	if (!inode->logged && !is_named(inode))
		return;
	inode->logged = is_named(inode);
	buffer_add(buffer, &length, sizeof(length));
	code_number(&codec, inode->id);
	if (inode->logged) {
		code_attributes(&codec, &inode->attributes);
		code_inode(&codec, inode);
		list_for_each(dentry, &inode->dentries, link)
			write_dentry(&codec, dentry);
	}
	length = htole32(buffer->length - start - sizeof(length));
	if (buffer->bytes && !buffer->failed)
		memcpy(buffer->bytes + start, &length, sizeof(length));
}

int records_rewrite(struct writeback *writeback)
{
	struct buffer buffer = { 0 };
	struct writeback_inode *inode;

	assert_locked(&writeback->lock);
	if (writeback->journal.syncing)
		return -EIO;
	list_for_each(inode, &writeback->all, all_link)
		if (is_named(inode))
			write_record(&buffer, inode);

	int error = buffer.failed
			    ? -ENOMEM
			    : journal_rewrite(&writeback->journal, buffer.bytes, buffer.length);

	free(buffer.bytes);
	if (!error)
		journal_reserve(&writeback->journal, RESERVE);
	return error;
}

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
	    list_empty(&inode->directory->slots) && !inode_has_work(inode))
		dentry_forget(writeback, inode_dentry(inode, LOCAL));
}

static void commit_inode(struct writeback *writeback, struct writeback_inode *inode)
{
	forget_if_idle(writeback, inode);
	/* A sender keeps pointers to the dentries of its inode. */
	if (inode->stage != SENDING)
		dentries_trim(inode);
	list_remove(&inode->touched_link);
	write_record(&writeback->frame, inode);
	schedule_update(writeback, inode);
	slots_trim(writeback);
	if (!is_named(inode) && !inode->users && inode->stage != SENDING)
		inode_unlist(writeback, inode);
}

static bool has_grown(const struct writeback *writeback)
{
	uint64_t live = writeback->inodes.count > 1 ? writeback->journal.rewritten : 0;

	return writeback->journal.length > MAX(GROWTH_FACTOR * live, MIN_REWRITE);
}

void records_compact(struct writeback *writeback)
{
	struct journal *journal = &writeback->journal;

	while (has_grown(writeback) && journal->syncing)
		lock_wait(&journal->synced, &writeback->lock);
	/* After a failure, the journal must grow again before the next try. */
	if (has_grown(writeback) && records_rewrite(writeback) < 0)
		journal->rewritten = journal->length;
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

/* Reading */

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

static int note_record(struct loader *loader, struct codec codec)
{
	uint64_t id = code_count(&codec, 0, MAX_ID);
	struct table_link *link = table_find(&loader->records, id);
	struct record *record = link ? container_of(link, struct record, link) : NULL;

	if (!id)
		return -EUCLEAN;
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

	for (uint32_t size; !error && payload < end; payload += size) {
		if ((size_t)(end - payload) < sizeof(size))
			return -EUCLEAN;
		memcpy(&size, payload, sizeof(size));
		size = le32toh(size);
		payload += sizeof(size);
		if (size > (size_t)(end - payload))
			return -EUCLEAN;
		error = note_record(loader,
				    (struct codec){ .next = payload, .end = payload + size });
	}
	return error;
}

static int read_inode(struct writeback *writeback, struct record *record)
{
	struct codec *codec = &record->codec;
	struct stat attributes = { 0 };
	uint64_t id = record->link.key;

	if (codec->next == codec->end)
		return 0;
	code_attributes(codec, &attributes);
	if (id == ROOT_ID && !S_ISDIR(attributes.st_mode))
		return -EUCLEAN;
	record->inode = id == ROOT_ID ? writeback->root : inode_new(writeback, id, &attributes);
	if (!record->inode)
		return -ENOMEM;
	record->inode->attributes = attributes;
	code_inode(codec, record->inode);
	if (record->inode->file_id > MAX_ID)
		return -EUCLEAN;
	writeback->next_id = MAX(writeback->next_id, record->inode->file_id + 1);
	return codec->error;
}

static bool is_name(const char *text, size_t length)
{
	return length && !memchr(text, '/', length) && !memchr(text, '\0', length) &&
	       !(length <= 2 && memcmp(text, "..", length) == 0);
}

static int read_slot(struct writeback *writeback, struct codec *codec, struct dentry *dentry,
		     enum side side)
{
	uint64_t id = code_number(codec, 0);
	size_t length = 0;

	if (!id)
		return codec->error;

	struct writeback_inode *directory = inode_find(writeback, id);
	const char *text = code_bytes(codec, NULL, &length);

	if (!directory || !directory->directory || !is_name(text, length))
		return -EUCLEAN;

	char *name = strndup(text, length);
	struct slot *slot = name ? slot_get(writeback, directory, name, length) : NULL;

	free(name);
	if (!slot)
		return -ENOMEM;
	if (slot->dentries[side])
		return -EUCLEAN;
	dentry_set(writeback, dentry, side, slot);
	return 0;
}

static int read_dentries(struct writeback *writeback, struct record *record)
{
	struct codec *codec = &record->codec;
	int error = 0;

	for (size_t count = 0; !error && codec->next < codec->end; count++) {
		if (record->inode == writeback->root || count == 2 * MAX_DENTRIES)
			return -EUCLEAN;

		struct dentry *dentry = dentry_new(record->inode);

		if (!dentry)
			return -ENOMEM;
		dentry->staged = code_number(codec, 0);
		for (enum side side = 0; side < SIDES && !error; side++)
			error = read_slot(writeback, codec, dentry, side);
	}
	if (record->inode)
		dentries_trim(record->inode);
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
		error = error ?: read_inode(writeback, record);
	list_for_each(record, &loader->order, order_link)
		error = error ?: read_dentries(writeback, record);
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
