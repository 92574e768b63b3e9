/* The input is a record: its kind, a byte that picks the rest of its key, and its value. */
#include <stdlib.h>

#include <larder/meta/startup_sets.h>

#include "fuzz.h"
#include "meta/private.h"

#define NUMBER 1

static struct meta *owner; /* of the one database, since opening another takes milliseconds */

int __real_database_open(struct meta *meta, struct problem *problem);
int __wrap_database_open(struct meta *meta, struct problem *problem);
void __real_database_close(struct meta *meta);
void __wrap_database_close(struct meta *meta);

int __wrap_database_open(struct meta *meta, struct problem *problem)
{
	if (!owner)
		return __real_database_open(meta, problem);
	meta->database = owner->database;
	return 0;
}

void __wrap_database_close(struct meta *meta)
{
	if (meta == owner)
		__real_database_close(meta);
}

static void close_owner(void)
{
	meta_close(owner);
}

static int visit_entry(void *context, uint64_t parent, const char *name,
		       const struct meta_entry *entry)
{
	REQUIRE(strlen(name) < KEY_NAME_MAX);
	return 0;
}

static int visit_pin(void *context, uint64_t id, const struct meta_pin *pin)
{
	return 0;
}

static int visit_copy(void *context, uint64_t id, const struct meta_copy *copy)
{
	return 0;
}

static int visit_row(void *context, const struct ledger_row *row)
{
	return 0;
}

static void read_state(struct meta *meta)
{
	struct meta_stream *stream;
	int64_t before = meta_now(meta);
	uint64_t id = meta_new_id(meta);
	char bytes[64];

	REQUIRE(meta_now(meta) > before);
	REQUIRE(id > META_ROOT_ID && meta_new_id(meta) > id);
	REQUIRE(meta_stream_open(meta, false, &stream) == 0);
	meta_stream_read(stream, bytes, sizeof(bytes));
	meta_stream_close(stream, false);
}

static void read_startup_set(struct meta *meta)
{
	static struct meta_set set;

	if (meta_set_get(meta, NUMBER, &set) < 0)
		return;
	REQUIRE(set.count <= META_SET_MEMBERS && set.names_size <= sizeof(set.names));
	for (size_t i = 0; i < set.count; i++) {
		const char *name = set.names + set.members[i].name;

		REQUIRE(set.members[i].name + strlen(name) < set.names_size);
		REQUIRE(!strchr(name, '/') && strcmp(name, "..") != 0);
	}
}

static int visit_extent(void *context, const struct meta_extent *extent)
{
	REQUIRE(extent->number < META_HOLES);
	return 0;
}

static void read_parts(struct meta *meta)
{
	struct meta_extent extent;
	struct meta_hole *holes;
	uint64_t id;

	meta_extent_get(meta, NUMBER, 0, &extent);
	meta_extent_scan(meta, NUMBER, visit_extent, NULL);
	meta_parts_next_file(meta, 0, &id);
	if (meta_holes_get(meta, NUMBER, 0, &holes) >= 0)
		free(holes);
}

static void read_record(struct meta *meta, enum record_kind kind)
{
	struct meta_access accesses[META_SERIES_BLOCK];
	struct meta_entry entry;
	struct meta_node node;
	struct meta_copy copy;
	struct meta_chunk *chunks;
	struct meta_totals totals;
	struct ledger ledger = meta_ledger(meta);
	struct ledger_row row;
	char *bytes;

	if (kind == RECORD_NODE)
		meta_node_get(meta, NUMBER, &node);
	if (kind == RECORD_INODE)
		meta_inode_get(meta, NUMBER);
	if (kind == RECORD_XATTRS && meta_blob_get(meta, NUMBER, META_BLOB_XATTRS, &bytes) >= 0)
		free(bytes);
	if (kind == RECORD_ENTRY) {
		meta_entry_get(meta, NUMBER, "a", &entry);
		meta_entry_scan(meta, NUMBER, visit_entry, NULL);
	}
	if (kind == RECORD_COPY && meta_copy_get(meta, NUMBER, &copy, &chunks) >= 0)
		free(chunks);
	if (kind == RECORD_COPY)
		meta_copy_scan(meta, 0, visit_copy, NULL);
	if (kind == RECORD_PART)
		read_parts(meta);
	if (kind == RECORD_TOTALS)
		meta_totals_get(meta, &totals);
	if (kind == RECORD_RECENCY)
		ledger.find(ledger.context, NUMBER, &row);
	if (kind == RECORD_ORDER)
		ledger.scan(ledger.context, NUMBER, 0, visit_row, NULL);
	if (kind == RECORD_PIN)
		meta_pin_scan(meta, visit_pin, NULL);
	if (kind == RECORD_STARTUP_SET)
		read_startup_set(meta);
	if (kind == RECORD_SERIES)
		meta_series_read(meta, meta_series_get(meta).first, accesses);
}

static void try_record(const struct key *key, const uint8_t *value, size_t size)
{
	struct problem problem;
	struct meta *meta;

	REQUIRE(database_put(owner, key, value, size) == 0);
	if (meta_open(fuzz_directory(), META_READ_ONLY, &meta, &problem) == 0) {
		read_state(meta);
		read_record(meta, key->bytes[0]);
		meta_close(meta);
	}
	database_delete(owner, key);
}

/* One that points to a block of the engine's stream. */
static void put_sound_state(void)
{
	lock_acquire(&owner->lock);
	owner->stream_start = NUMBER;
	owner->stream_blocks = 1;
	REQUIRE(meta_save_state(owner, true) == 0);
	lock_release(&owner->lock);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct problem problem;
	struct key key;

	if (!owner) {
		REQUIRE(meta_open(fuzz_directory(), META_AFTER_CLEAN_STOP, &owner, &problem) == 0);
		REQUIRE(atexit(close_owner) == 0);
	}
	if (size < 2)
		return 0;

	/* There are few names, lest scans wade through deleted ones. */
	bool named = data[0] == RECORD_ENTRY || data[0] == RECORD_ORDER;
	size_t name_length = named ? data[1] * data[1] % KEY_NAME_MAX : 0;

	for (uint64_t number = 0; number <= NUMBER; number++) {
		put_sound_state();
		key_init(&key, data[0], number);
		memset(key.bytes + KEY_HEAD, 'a', name_length);
		key.length += name_length;
		if (data[0] == RECORD_PART) {
			uint64_t part = htobe64(data[1] % 2 ? META_HOLES : 0);

			memcpy(key.bytes + KEY_HEAD, &part, sizeof(part));
			key.length += sizeof(part);
		}
		try_record(&key, data + 2, size - 2);
	}
	return 0;
}
