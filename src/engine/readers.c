#include "readers.h"

#include <stdlib.h>

#include <larder/base/list.h>
#include <larder/base/table.h>

#define MAX_SEQUENCES 1024
#define ROUND	      256 /* accesses; a sequence is active in the round of its move, and the next */
#define GROUP_KEY     ((uint64_t)1 << 32)

struct sequence {
	struct table_link link; /* by reader, or by GROUP_KEY + group */
	struct list by_use, moved;
	struct chain_cursor cursor;
	uint32_t group;
	uint64_t round; /* of its last move */
};

struct readers {
	struct table table;
	struct list by_use; /* the stalest first */
	struct list moved;
	uint64_t accesses;
	unsigned active, active_before; /* in this round, and in the last */
	size_t count;
	struct sequence sequences[MAX_SEQUENCES];
};

struct readers *readers_create(void)
{
	struct readers *readers = calloc(1, sizeof(*readers));

	if (!readers || table_init(&readers->table) < 0) {
		free(readers);
		return NULL;
	}
	list_init(&readers->by_use);
	list_init(&readers->moved);
	return readers;
}

void readers_destroy(struct readers *readers)
{
	if (!readers)
		return;
	table_finish(&readers->table);
	free(readers);
}

static struct sequence *start_sequence(struct readers *readers, uint64_t key)
{
	struct sequence *sequence;

	if (readers->count < MAX_SEQUENCES) {
		sequence = &readers->sequences[readers->count++];
	} else {
		sequence = list_first(&readers->by_use, struct sequence, by_use);
		table_remove(&readers->table, &sequence->link);
		list_remove(&sequence->by_use);
		list_remove(&sequence->moved);
	}
	*sequence = (struct sequence){ .round = UINT64_MAX };
	list_init(&sequence->by_use);
	list_init(&sequence->moved);
	table_insert(&readers->table, &sequence->link, key);
	return sequence;
}

static struct sequence *sequence_of(struct readers *readers, uint64_t key)
{
	struct table_link *link = table_find(&readers->table, key);
	struct sequence *sequence =
		link ? container_of(link, struct sequence, link) : start_sequence(readers, key);

	list_remove(&sequence->by_use);
	list_append(&readers->by_use, &sequence->by_use);
	return sequence;
}

static void mark_moved(struct readers *readers, struct sequence *sequence)
{
	uint64_t round = readers->accesses / ROUND;

	if (readers->accesses++ % ROUND == 0) {
		readers->active_before = readers->active;
		readers->active = 0;
	}
	readers->active += sequence->round != round;
	sequence->round = round;
	if (list_empty(&sequence->moved))
		list_append(&readers->moved, &sequence->moved);
}

void readers_note(struct readers *readers, struct chain *chain, const struct engine_access *access)
{
	struct sequence *own = sequence_of(readers, access->reader);
	struct sequence *group =
		access->group ? sequence_of(readers, GROUP_KEY + access->group) : NULL;
	/* A known reader in another group is a new thread that has reused the number. */
	bool carries_on = group && (!own->cursor.started || own->group != access->group);

	if (carries_on)
		own->cursor = group->cursor;
	own->group = access->group;
	chain_step(chain, &own->cursor, access->time, access->id, access->size);
	if (group)
		group->cursor = own->cursor;
	mark_moved(readers, carries_on ? group : own);
}

const struct chain_cursor *readers_take_moved(struct readers *readers)
{
	struct sequence *sequence;

	if (list_empty(&readers->moved))
		return NULL;
	sequence = list_first(&readers->moved, struct sequence, moved);
	list_remove(&sequence->moved);
	return &sequence->cursor;
}

unsigned readers_active(const struct readers *readers)
{
	return MAX(MAX(readers->active, readers->active_before), 1);
}
