/* Keeps the table of pinned and held files, and the space that they claim. */
#include "pins.h"

#include <stdlib.h>

#include <larder/base/log.h>
#include <larder/base/units.h>
#include <larder/chunks/chunk.h>

#include "store.h"

#define RETRY_INTERVAL (30 * SECOND)

struct pin {
	struct table_link link; /* keyed by id */
	struct list due_link;
	struct meta_pin record;
	unsigned holds;
	bool suspended;		    /* `due_link` is then in pins.suspended */
	uint64_t claimed, withheld; /* its parts of the sums in struct pins */
};

static struct pin *find(const struct store *store, uint64_t id)
{
	struct table_link *link = table_find(&store->pins.table, id);

	assert_locked(&store->lock);
	return link ? container_of(link, struct pin, link) : NULL;
}

bool store_is_pinned(const struct store *store, uint64_t id)
{
	const struct pin *pin = find(store, id);

	return pin && !pin->suspended;
}

static struct pin *find_or_add(struct store *store, uint64_t id)
{
	struct pin *pin = find(store, id);

	if (pin || !(pin = calloc(1, sizeof(*pin))))
		return pin;
	list_init(&pin->due_link);
	table_insert(&store->pins.table, &pin->link, id);
	if (store->events.attached && index_bytes(store, id))
		store_post_all_sizes(store, id);
	return pin;
}

/* A file of one chunk's size cannot save enough by holes to be worth a look at its record. */
static struct copy_summary peek_if_large(struct store *store, uint64_t id, uint64_t size)
{
	struct copy_summary summary = { .bytes = store_blocks(store, size) };

	if (size > CHUNK_MAX)
		index_peek(store, id, &summary);
	return summary;
}

/* A file claims its whole size, until a complete copy shows how much of that is holes. */
static uint64_t claim_of(const struct store *store, const struct copy_summary *summary,
			 uint64_t size)
{
	return MIN(store_blocks(store, size), summary->complete ? summary->bytes : UINT64_MAX);
}

static uint64_t claim_for(struct store *store, struct pin_file file)
{
	struct copy_summary summary = peek_if_large(store, file.id, file.size);

	return claim_of(store, &summary, file.size);
}

/* Other files make way only for the bytes that have come, since the rest may be holes. */
static void set_record(struct store *store, struct pin *pin, struct meta_pin record)
{
	struct pins *pins = &store->pins;
	struct copy_summary summary = peek_if_large(store, pin->link.key, record.size);
	uint64_t claimed = pin->suspended ? 0 : claim_of(store, &summary, record.size);
	uint64_t withheld = MIN(claimed, summary.bytes);

	pins->claimed += claimed - pin->claimed;
	pins->withheld += withheld - pin->withheld;
	pins->pinned_bytes +=
		(record.reasons ? claimed : 0) - (pin->record.reasons ? pin->claimed : 0);
	pins->pinned_files += !!record.reasons - !!pin->record.reasons;
	pin->record = record;
	pin->claimed = claimed;
	pin->withheld = withheld;
}

/* A held file is not queued, because its holder is fetching it already. */
static void make_due(struct list *queue, struct pin *pin)
{
	if (!pin || !pin->record.reasons || pin->holds || pin->suspended)
		return;
	list_remove(&pin->due_link);
	list_append(queue, &pin->due_link);
}

/*
 * Call after any change to a pin. Frees the pin if it has no reason and no hold left, and otherwise
 * makes it due if its copy is incomplete.
 */
static void settle(struct store *store, struct pin *pin)
{
	uint64_t id = pin->link.key;
	struct copy_summary summary;
	int error = index_peek(store, id, &summary);

	if (pin->record.reasons || pin->holds) {
		if (summary.bytes != store_blocks(store, pin->record.size) && !summary.complete)
			make_due(&store->pins.due, pin);
		return;
	}
	set_record(store, pin, (struct meta_pin){ 0 });
	list_remove(&pin->due_link);
	table_remove(&store->pins.table, &pin->link);
	free(pin);
	if (error != -ENOENT)
		store_post_all_sizes(store, id);
}

static void change(struct store *store, struct pin *pin, struct meta_pin record)
{
	if (record.reasons == pin->record.reasons && record.size == pin->record.size)
		return;
	set_record(store, pin, record);
	meta_pin_put(store->meta, pin->link.key, &record);
	settle(store, pin);
}

void pins_note_change(struct store *store, uint64_t id)
{
	struct pin *pin = find(store, id);

	if (pin)
		set_record(store, pin, pin->record);
	make_due(&store->pins.due, pin);
}

static uint64_t limit_of(const struct store *store)
{
	uint64_t limit = share_of(store->space.capacity, store->config.cache.high_watermark);

	if (!store->dir)
		return 0;
	if (!store->recovery.done)
		return limit;
	return MIN(limit, store->space.used + MIN(space_left_on_disk(store), limit));
}

static bool has_room_for(struct store *store, const struct pin *pin, struct pin_file file)
{
	uint64_t before = pin ? pin->claimed : 0;
	uint64_t after = claim_for(store, file);

	return after <= before || store->pins.claimed + (after - before) <= limit_of(store);
}

static void suspend(struct table_link *link, void *context)
{
	struct pin *pin = container_of(link, struct pin, link);
	struct store *store = context;

	pin->suspended = true;
	set_record(store, pin, pin->record);
	list_remove(&pin->due_link);
	list_append(&store->pins.suspended, &pin->due_link);
}

/* Accepts NULL, and a pin that is not suspended. */
static void resume(struct store *store, struct pin *pin)
{
	if (!pin || !pin->suspended)
		return;
	pin->suspended = false;
	list_remove(&pin->due_link);
	set_record(store, pin, pin->record);
	if (store->events.attached)
		store_post_all_sizes(store, pin->link.key);
	make_due(&store->pins.due, pin);
}

/* Ignores the disk's free space, whose every change would cause a new look at all the pins. */
static uint64_t unclaimed(const struct store *store)
{
	uint64_t limit = share_of(store->space.capacity, store->config.cache.high_watermark);

	return limit - MIN(store->pins.claimed, limit);
}

static void resume_what_fits(struct store *store)
{
	struct pins *pins = &store->pins;
	struct pin *pin, *next;

	if (unclaimed(store) > pins->room_tried)
		list_for_each_safe(pin, next, &pins->suspended, due_link)
			if (claim_for(store,
				      (struct pin_file){ pin->link.key, pin->record.size }) <=
			    unclaimed(store))
				resume(store, pin);
	pins->room_tried = unclaimed(store);
}

unsigned pin_reasons(struct store *store, uint64_t id)
{
	lock_acquire(&store->lock);
	const struct pin *pin = find(store, id);
	unsigned reasons = pin ? pin->record.reasons : 0;
	lock_release(&store->lock);

	return reasons;
}

int pin_set(struct store *store, struct pin_file file, enum pin_reason reason, bool set)
{
	lock_acquire(&store->lock);
	struct pin *pin = find(store, file.id);
	unsigned reasons = ((pin ? pin->record.reasons : 0) & ~reason) | (set ? reason : 0);
	bool fits = !reasons || has_room_for(store, pin, file);
	int error = reasons == PIN_BY_SETTING && !fits ? -ENOSPC : 0;

	/* A file that has outgrown the cache stays pinned, but claims only its old size. */
	if (!fits)
		file.size = pin ? pin->record.size : 0;
	if (reasons && !error && !(pin = find_or_add(store, file.id)))
		error = -ENOMEM;
	if (pin && (reasons || pin->record.reasons))
		change(store, pin, (struct meta_pin){ file.size, error ? 0 : reasons });
	if (fits)
		resume(store, find(store, file.id));
	lock_release(&store->lock);
	return error;
}

void pin_forget(struct store *store, uint64_t id)
{
	lock_acquire(&store->lock);
	struct pin *pin = find(store, id);

	if (pin)
		change(store, pin, (struct meta_pin){ 0 });
	lock_release(&store->lock);
}

/* Holds. There may be millions of files, so the lock is taken for one at a time. */

static int hold(struct store *store, struct pin_file file)
{
	lock_acquire(&store->lock);
	struct pin *pin = find_or_add(store, file.id);

	resume(store, pin);
	if (pin && pin->holds++ == 0 && !pin->record.reasons)
		set_record(store, pin, (struct meta_pin){ .size = file.size });
	lock_release(&store->lock);
	return pin ? 0 : -ENOMEM;
}

static struct pin_room measure(struct store *store, const struct pin_file *files, size_t count)
{
	struct pin_room room = { 0 };

	assert_locked(&store->pins.admission);
	for (size_t i = 0; i < count; i++) {
		lock_acquire(&store->lock);
		const struct pin *pin = find(store, files[i].id);
		uint64_t had = pin ? pin->claimed : 0;
		uint64_t more = MAX(claim_for(store, files[i]), had) - had;
		lock_release(&store->lock);

		room.needed += MIN(more, INT64_MAX - room.needed);
	}
	lock_acquire(&store->lock);
	room.taken = store->pins.claimed;
	room.limit = limit_of(store);
	lock_release(&store->lock);
	return room;
}

struct pin_room pins_measure(struct store *store, const struct pin_file *files, size_t count)
{
	lock_acquire(&store->pins.admission);
	struct pin_room room = measure(store, files, count);
	lock_release(&store->pins.admission);

	return room;
}

int pins_hold(struct store *store, const struct pin_file *files, size_t count,
	      struct pin_room *room)
{
	lock_acquire(&store->pins.admission);
	*room = measure(store, files, count);

	int error = room->needed && room->taken + room->needed > room->limit ? -ENOSPC : 0;

	for (size_t i = 0; i < count && !error; i++) {
		error = hold(store, files[i]);
		if (error)
			pins_release(store, files, i);
	}
	lock_release(&store->pins.admission);
	return error;
}

void pins_release(struct store *store, const struct pin_file *files, size_t count)
{
	for (size_t i = 0; i < count; i++) {
		lock_acquire(&store->lock);
		struct pin *pin = find(store, files[i].id);

		assert(pin && pin->holds > 0);
		pin->holds--;
		settle(store, pin);
		lock_release(&store->lock);
	}
}

/* Pins whose copies must be checked or fetched */

size_t pins_take_due(struct store *store, struct pin_file *files, size_t most)
{
	struct pins *pins = &store->pins;
	size_t count = 0;

	lock_acquire(&store->lock);
	resume_what_fits(store);
	while (count < most) {
		bool retry = list_empty(&pins->due) && clock_monotonic() >= pins->retry_at;
		struct list *queue = retry ? &pins->failed : &pins->due;

		if (list_empty(queue))
			break;

		struct pin *pin = list_first(queue, struct pin, due_link);

		list_remove(&pin->due_link);
		files[count++] = (struct pin_file){ pin->link.key, pin->record.size };
	}
	lock_release(&store->lock);
	return count;
}

void pin_put_back(struct store *store, uint64_t id, bool failed)
{
	lock_acquire(&store->lock);
	if (failed &&
	    (list_empty(&store->pins.failed) || clock_monotonic() >= store->pins.retry_at))
		store->pins.retry_at = clock_monotonic() + RETRY_INTERVAL;
	make_due(failed ? &store->pins.failed : &store->pins.due, find(store, id));
	lock_release(&store->lock);
}

static void collect_pinned(struct table_link *link, void *context)
{
	uint64_t **next = context;

	if (container_of(link, struct pin, link)->record.reasons)
		*(*next)++ = link->key;
}

ssize_t pins_list(struct store *store, bool cached, uint64_t **ids)
{
	uint64_t *others = NULL;
	ssize_t count = cached ? store_list_cached(store, &others) : 0;

	if (count < 0)
		return count;
	lock_acquire(&store->lock);
	uint64_t *next = *ids = calloc(store->pins.table.count + count + 1, sizeof(**ids));

	if (next)
		table_visit(&store->pins.table, collect_pinned, &next);
	lock_release(&store->lock);

	for (ssize_t i = 0; next && i < count; i++)
		if (!pin_reasons(store, others[i]))
			*next++ = others[i];
	free(others);
	return *ids ? next - *ids : -ENOMEM;
}

/* What is left for the engine */

/* Chosen so that the engine's high watermark and the pins add up to the cache's high watermark. */
uint64_t pins_engine_capacity(const struct store *store, const struct config *config,
			      uint64_t capacity)
{
	double high = config->cache.high_watermark;
	uint64_t withheld = store->pins.withheld;

	assert_locked(&store->lock);
	if (!withheld)
		return capacity;
	if (withheld >= share_of(capacity, high))
		return 1;
	return capacity - MIN((uint64_t)((double)withheld / high), capacity - 1);
}

int pins_check_capacity(const struct store *store, uint64_t capacity, struct problem *problem)
{
	assert_locked(&store->lock);
	if (store->pins.pinned_bytes <= capacity)
		return 0;
	return problem_set(problem, -EINVAL,
			   "cache.size is %s, but %s are pinned; raise it, or unpin some files",
			   units_size(capacity).text, units_size(store->pins.pinned_bytes).text);
}

static int add_recorded(void *context, uint64_t id, const struct meta_pin *record)
{
	struct pin *pin = find_or_add(context, id);

	if (!pin)
		return -ENOMEM;
	set_record(context, pin, *record);
	settle(context, pin);
	return 0;
}

int pins_init(struct store *store)
{
	assert_locked(&store->lock);
	store->pins = (struct pins){ .admission = LOCK_INITIALIZER(LOCK_PIN_ADMISSION) };
	list_init(&store->pins.due);
	list_init(&store->pins.failed);
	list_init(&store->pins.suspended);
	return table_init(&store->pins.table);
}

int pins_load(struct store *store)
{
	struct problem problem;
	int error = meta_pin_scan(store->meta, add_recorded, store);

	assert_locked(&store->lock);
	if (error || !store->dir || store->purpose != STORE_TO_MOUNT ||
	    pins_check_capacity(store, store->space.capacity, &problem) == 0)
		return error;
	log_warning("%s. Until then, those that do not fit are evicted like any other file",
		    problem.text);
	table_visit(&store->pins.table, suspend, store);
	resume_what_fits(store);
	return 0;
}

static void free_pin(struct table_link *link, void *context)
{
	free(container_of(link, struct pin, link));
}

void pins_finish(struct store *store)
{
	if (store->pins.table.buckets)
		table_visit(&store->pins.table, free_pin, NULL);
	table_finish(&store->pins.table);
}
