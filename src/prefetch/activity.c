/*
 * What clients have done in the last few seconds. Every hit comes here, so the tables are mapped
 * directly by id. A collision loses some counts, which costs only speed.
 */
#include "lookahead.h"

static struct client_activity *client_slot(struct activity *activity, uint32_t id)
{
	return &activity->clients[id % ARRAY_SIZE(activity->clients)];
}

static struct directory_activity *directory_slot(struct activity *activity, uint64_t id)
{
	return &activity->directories[id % ARRAY_SIZE(activity->directories)];
}

static bool is_recent(int64_t last, int64_t now)
{
	return last && now - last < ACTIVITY_PAUSE;
}

struct client_activity *activity_of_client(struct activity *activity, uint32_t id, int64_t now)
{
	struct client_activity *slot = client_slot(activity, id);

	if (slot->id != id || !is_recent(slot->last, now))
		*slot = (struct client_activity){ .id = id };
	slot->last = now;
	return slot;
}

struct directory_activity *activity_in(struct activity *activity, const struct node *directory,
				       int64_t now)
{
	uint64_t id = node_id(directory);
	struct directory_activity *slot = directory_slot(activity, id);

	if (slot->id != id || !is_recent(slot->last, now))
		*slot = (struct directory_activity){ .id = id };
	slot->last = now;
	return slot;
}

struct client_activity *activity_find_client(struct activity *activity, uint32_t id)
{
	struct client_activity *slot = client_slot(activity, id);

	return slot->id == id && is_recent(slot->last, clock_monotonic()) ? slot : NULL;
}

struct directory_activity *activity_find_directory(struct activity *activity,
						   const struct node *directory)
{
	uint64_t id = node_id(directory);
	struct directory_activity *slot = directory_slot(activity, id);

	return slot->id == id && is_recent(slot->last, clock_monotonic()) ? slot : NULL;
}
