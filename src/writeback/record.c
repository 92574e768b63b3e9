/* Encoding and decoding the record of one inode. */
#include "record.h"

#include <endian.h>

#define MAX_ID ((uint64_t)1 << 63)

void buffer_add(struct buffer *buffer, const void *bytes, size_t count)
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

bool record_is_due(const struct writeback_inode *inode)
{
	return inode->id == ROOT_ID || inode_dentry(inode, LOCAL) || inode_dentry(inode, REMOTE) ||
	       inode_dentry(inode, AIM);
}

void record_write(struct buffer *buffer, struct writeback_inode *inode)
{
	struct codec codec = { .buffer = buffer };
	size_t start = buffer->length;
	const struct dentry *dentry;
	uint32_t length = 0;

	if (!inode->logged && !record_is_due(inode))
		return;
	inode->logged = record_is_due(inode);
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

/* Reading */

int record_open(struct codec *codec, const char **bytes, const char *end, uint64_t *id)
{
	uint32_t size;

	if ((size_t)(end - *bytes) < sizeof(size))
		return -EUCLEAN;
	memcpy(&size, *bytes, sizeof(size));
	size = le32toh(size);
	*bytes += sizeof(size);
	if (size > (size_t)(end - *bytes))
		return -EUCLEAN;
	*codec = (struct codec){ .next = *bytes, .end = *bytes + size };
	*bytes += size;
	*id = code_count(codec, 0, MAX_ID);
	return *id ? 0 : -EUCLEAN;
}

int record_read_attributes(struct codec *codec, struct stat *attributes)
{
	*attributes = (struct stat){ 0 };
	code_attributes(codec, attributes);
	return codec->error;
}

int record_read_inode(struct writeback *writeback, struct codec *codec, uint64_t id,
		      struct writeback_inode **inode)
{
	struct stat attributes;

	*inode = NULL;
	if (codec->next == codec->end)
		return 0;
	if (record_read_attributes(codec, &attributes) < 0 ||
	    (id == ROOT_ID && !S_ISDIR(attributes.st_mode)))
		return -EUCLEAN;
	*inode = id == ROOT_ID ? writeback->root : inode_new(writeback, id, &attributes);
	if (!*inode)
		return -ENOMEM;
	(*inode)->attributes = attributes;
	code_inode(codec, *inode);
	if ((*inode)->file_id > MAX_ID)
		return -EUCLEAN;
	writeback->next_id = MAX(writeback->next_id, (*inode)->file_id + 1);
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
	struct slot *slot = name ? slot_add(writeback, directory, name, length) : NULL;

	free(name);
	if (!slot)
		return -ENOMEM;
	if (slot->dentries[side])
		return -EUCLEAN;
	dentry_set(writeback, dentry, side, slot);
	return 0;
}

int record_read_dentries(struct writeback *writeback, struct codec *codec,
			 struct writeback_inode *inode)
{
	int error = 0;

	for (size_t count = 0; !error && codec->next < codec->end; count++) {
		if (inode == writeback->root || count == 2 * MAX_DENTRIES)
			return -EUCLEAN;

		struct dentry *dentry = dentry_new(inode);

		if (!dentry)
			return -ENOMEM;
		dentry->staged = code_number(codec, 0);
		for (enum side side = 0; side < SIDES && !error; side++)
			error = read_slot(writeback, codec, dentry, side);
	}
	dentries_trim(inode);
	return error;
}
