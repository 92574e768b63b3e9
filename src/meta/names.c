/* The records of nodes and directory entries. */
#include "private.h"

#include <stdlib.h>

enum node_word {
	NODE_INODE,
	NODE_MODE,
	NODE_LINKS,
	NODE_UID,
	NODE_GID,
	NODE_DEVICE,
	NODE_SIZE,
	NODE_BLOCKS,
	NODE_ATIME,
	NODE_ATIME_NS,
	NODE_MTIME,
	NODE_MTIME_NS,
	NODE_CTIME,
	NODE_CTIME_NS,
	NODE_FLAGS,
	NODE_ENTRIES,
	NODE_CHILDREN,
	NODE_CHECKED,
	NODE_KNOWN_SINCE,
	NODE_NEEDS_RECHECK,
	NODE_LISTED,
	NODE_XATTRS_CHECKED,
	NODE_ACCESSES,
	NODE_GENERATION, /* a row may end before this word */
	NODE_IDENTITY,	 /* left out if it is 0 */
	NODE_WORDS,
};

enum entry_word {
	ENTRY_ID,
	ENTRY_CHECKED,
	ENTRY_TYPE,
	ENTRY_FLAGS,
	ENTRY_WORDS
};

int meta_node_get(struct meta *meta, uint64_t id, struct meta_node *node)
{
	struct key key;
	char *row;

	key_init(&key, RECORD_NODE, id);

	ssize_t length = database_get_row(meta, &key, NODE_GENERATION, &row);

	if (length < 0)
		return (int)length;
	*node = (struct meta_node){
		.attributes.st_ino = word_at(row, NODE_INODE),
		.attributes.st_mode = word_at(row, NODE_MODE),
		.attributes.st_nlink = word_at(row, NODE_LINKS),
		.attributes.st_uid = word_at(row, NODE_UID),
		.attributes.st_gid = word_at(row, NODE_GID),
		.attributes.st_rdev = word_at(row, NODE_DEVICE),
		.attributes.st_size = (off_t)word_at(row, NODE_SIZE),
		.attributes.st_blocks = (blkcnt_t)word_at(row, NODE_BLOCKS),
		.attributes.st_atim = timespec_at(row, NODE_ATIME),
		.attributes.st_mtim = timespec_at(row, NODE_MTIME),
		.attributes.st_ctim = timespec_at(row, NODE_CTIME),
		.flags = word_at(row, NODE_FLAGS),
		.entries = word_at(row, NODE_ENTRIES),
		.children = word_at(row, NODE_CHILDREN),
		.accesses = word_at(row, NODE_ACCESSES),
		.checked = (int64_t)word_at(row, NODE_CHECKED),
		.known_since = (int64_t)word_at(row, NODE_KNOWN_SINCE),
		.needs_recheck = (int64_t)word_at(row, NODE_NEEDS_RECHECK),
		.listed = (int64_t)word_at(row, NODE_LISTED),
		.xattrs_checked = (int64_t)word_at(row, NODE_XATTRS_CHECKED),
	};
	if ((size_t)length >= (NODE_GENERATION + 1) * sizeof(uint64_t))
		node->generation = word_at(row, NODE_GENERATION);
	if ((size_t)length >= NODE_WORDS * sizeof(uint64_t))
		identity_set(&node->attributes, word_at(row, NODE_IDENTITY));
	free(row);
	return 0;
}

void meta_node_put(struct meta *meta, uint64_t id, const struct meta_node *node)
{
	const struct stat *attributes = &node->attributes;
	struct key key;
	uint64_t row[NODE_WORDS] = {
		[NODE_INODE] = attributes->st_ino,
		[NODE_MODE] = attributes->st_mode,
		[NODE_LINKS] = attributes->st_nlink,
		[NODE_UID] = attributes->st_uid,
		[NODE_GID] = attributes->st_gid,
		[NODE_DEVICE] = attributes->st_rdev,
		[NODE_SIZE] = attributes->st_size,
		[NODE_BLOCKS] = attributes->st_blocks,
		[NODE_ATIME] = attributes->st_atim.tv_sec,
		[NODE_ATIME_NS] = attributes->st_atim.tv_nsec,
		[NODE_MTIME] = attributes->st_mtim.tv_sec,
		[NODE_MTIME_NS] = attributes->st_mtim.tv_nsec,
		[NODE_CTIME] = attributes->st_ctim.tv_sec,
		[NODE_CTIME_NS] = attributes->st_ctim.tv_nsec,
		[NODE_FLAGS] = node->flags,
		[NODE_ENTRIES] = node->entries,
		[NODE_CHILDREN] = node->children,
		[NODE_ACCESSES] = node->accesses,
		[NODE_GENERATION] = node->generation,
		[NODE_IDENTITY] = identity_of(attributes),
		[NODE_CHECKED] = node->checked,
		[NODE_KNOWN_SINCE] = node->known_since,
		[NODE_NEEDS_RECHECK] = node->needs_recheck,
		[NODE_LISTED] = node->listed,
		[NODE_XATTRS_CHECKED] = node->xattrs_checked,
	};

	key_init(&key, RECORD_NODE, id);
	database_put_row(meta, &key, row, row[NODE_IDENTITY] ? NODE_WORDS : NODE_IDENTITY);
}

static void delete_record(struct meta *meta, enum record_kind kind, uint64_t number)
{
	struct key key;

	key_init(&key, kind, number);
	database_delete(meta, &key);
}

void meta_node_delete(struct meta *meta, uint64_t id, const struct meta_node *node)
{
	delete_record(meta, RECORD_NODE, id);
	if (S_ISLNK(node->attributes.st_mode))
		delete_record(meta, RECORD_LINK_TEXT, id);
	if (node->flags & META_NODE_HAS_BACKPOINTER)
		delete_record(meta, RECORD_BACKPOINTER, id);
	if (node->xattrs_checked)
		delete_record(meta, RECORD_XATTRS, id);
	if (meta_inode_get(meta, node->attributes.st_ino) == id)
		delete_record(meta, RECORD_INODE, node->attributes.st_ino);
}

static void blob_key_init(struct key *key, uint64_t id, enum meta_blob kind)
{
	static const enum record_kind records[] = { [META_BLOB_LINK_TEXT] = RECORD_LINK_TEXT,
						    [META_BLOB_XATTRS] = RECORD_XATTRS,
						    [META_BLOB_BACKPOINTER] = RECORD_BACKPOINTER };

	key_init(key, records[kind], id);
}

ssize_t meta_blob_get(struct meta *meta, uint64_t id, enum meta_blob kind, char **bytes)
{
	struct key key;
	char *value;

	blob_key_init(&key, id, kind);

	ssize_t length = database_get(meta, &key, &value);

	if (length < 0)
		return length;
	*bytes = realloc(value, length + 1);
	if (!*bytes) {
		free(value);
		return -ENOMEM;
	}
	(*bytes)[length] = '\0';
	return length;
}

int meta_blob_put(struct meta *meta, uint64_t id, enum meta_blob kind, const char *bytes,
		  size_t length)
{
	struct key key;

	blob_key_init(&key, id, kind);
	return database_put(meta, &key, bytes, length);
}

void meta_blob_delete(struct meta *meta, uint64_t id, enum meta_blob kind)
{
	struct key key;

	blob_key_init(&key, id, kind);
	database_delete(meta, &key);
}

uint64_t meta_inode_get(struct meta *meta, uint64_t inode)
{
	struct key key;
	char *row;

	key_init(&key, RECORD_INODE, inode);
	if (database_get_row(meta, &key, 1, &row) < 0)
		return 0;

	uint64_t id = word_at(row, 0);

	free(row);
	return id;
}

void meta_inode_put(struct meta *meta, uint64_t inode, uint64_t id)
{
	struct key key;

	key_init(&key, RECORD_INODE, inode);
	database_put_row(meta, &key, &id, 1);
}

static bool entry_key_init(struct key *key, uint64_t parent, const char *name)
{
	size_t length = strlen(name);

	if (length >= KEY_NAME_MAX)
		return false;
	key_init(key, RECORD_ENTRY, parent);
	memcpy(key->bytes + KEY_HEAD, name, length);
	key->length += length;
	return true;
}

static struct meta_entry decode_entry(const char *row)
{
	return (struct meta_entry){ .id = word_at(row, ENTRY_ID),
				    .checked = (int64_t)word_at(row, ENTRY_CHECKED),
				    .type = word_at(row, ENTRY_TYPE),
				    .flags = word_at(row, ENTRY_FLAGS) };
}

int meta_entry_get(struct meta *meta, uint64_t parent, const char *name, struct meta_entry *entry)
{
	struct key key;
	char *row;

	if (!entry_key_init(&key, parent, name))
		return -EIO;

	ssize_t length = database_get_row(meta, &key, ENTRY_WORDS, &row);

	if (length < 0)
		return (int)length;
	*entry = decode_entry(row);
	free(row);
	return 0;
}

void meta_entry_put(struct meta *meta, uint64_t parent, const char *name,
		    const struct meta_entry *entry)
{
	struct key key;
	uint64_t row[ENTRY_WORDS] = { [ENTRY_ID] = entry->id,
				      [ENTRY_CHECKED] = entry->checked,
				      [ENTRY_TYPE] = entry->type,
				      [ENTRY_FLAGS] = entry->flags };

	if (entry_key_init(&key, parent, name))
		database_put_row(meta, &key, row, ENTRY_WORDS);
}

void meta_entry_delete(struct meta *meta, uint64_t parent, const char *name)
{
	struct key key;

	if (entry_key_init(&key, parent, name))
		database_delete(meta, &key);
}

struct entry_scan {
	meta_entry_visitor *visit;
	void *context;
};

static int visit_entry(void *context, const char *key, size_t key_length, const char *row,
		       size_t length)
{
	const struct entry_scan *scan = context;
	size_t name_length = key_length - KEY_HEAD;
	char name[KEY_NAME_MAX];

	if (name_length >= sizeof(name) || length < ENTRY_WORDS * sizeof(uint64_t))
		return -EUCLEAN;
	memcpy(name, key + KEY_HEAD, name_length);
	name[name_length] = '\0';

	struct meta_entry entry = decode_entry(row);

	return scan->visit(scan->context, key_number(key), name, &entry);
}

int meta_entry_scan(struct meta *meta, uint64_t parent, meta_entry_visitor *visit, void *context)
{
	struct entry_scan scan = { visit, context };
	struct key prefix;

	key_init(&prefix, RECORD_ENTRY, parent);
	if (!parent)
		prefix.length = 1;
	return database_scan(meta, &prefix, visit_entry, &scan);
}

int meta_entry_scan_after(struct meta *meta, uint64_t parent, const char *after,
			  meta_entry_visitor *visit, void *context)
{
	struct entry_scan scan = { visit, context };
	struct key prefix;
	struct key start;

	if (!entry_key_init(&start, parent, after))
		return -ENAMETOOLONG;
	start.bytes[start.length++] = '\0';
	key_init(&prefix, RECORD_ENTRY, parent);
	return database_scan_from(meta, &prefix, &start, visit_entry, &scan);
}
