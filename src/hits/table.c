/* The entries of the hit table, in their shards. table.h has the rules. */
#include <larder/hits/table.h>

#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/list.h>
#include <larder/base/lock.h>
#include <larder/base/table.h>
#include <larder/base/util.h>

/* A prime, so that ids at any regular distance spread over all shards. */
#define SHARDS 251
/* What an entry costs beyond its struct: the allocator's header, and up to two buckets. */
#define ENTRY_OVERHEAD 32
/* hits_remove_unused() looks at no more entries than this. */
#define MAX_SECOND_CHANCES 32

/* What a struct stat has beyond the version. */
struct attributes {
	struct timespec atime, ctime;
	blkcnt_t blocks;
	mode_t mode;
	uint32_t links, block_size;
	uid_t uid;
	gid_t gid;
};

struct hit {
	/* Guarded by the tree lock. */
	struct list age_link; /* in table->by_age, or table->promoted */
	struct handle *handle;

	/* Guarded by the shard's lock. */
	struct table_link link; /* its key is the id, and is constant */
	uint64_t nodeid;
	int64_t expires;
	struct hit_terms terms;
	uint32_t opens;
	bool has_copy, suspended, promoted;
	bool unsaved : 1; /* `accesses` is newer than the node's count */
	bool used : 1;	  /* opened since hits_remove_unused() last passed the entry */
	uint64_t accesses;
	int64_t since;
	struct hit_client client;
	struct hit_copy copy;
	struct attributes attributes;
};

struct shard {
	_Alignas(CACHE_LINE) struct lock lock;
	struct table entries;
};

struct hit_table {
	struct shard shards[SHARDS];
	struct hit_queue *queue;
	_Atomic uint32_t epoch;

	/* Guarded by the tree lock. */
	struct list by_age, promoted;
	size_t count, limit;
};

struct hit_table *hits_create(void)
{
	struct hit_table *table = aligned_alloc(CACHE_LINE, sizeof(*table));

	if (!table)
		return NULL;
	*table = (struct hit_table){ .queue = hit_queue_create(), .epoch = 1 };
	list_init(&table->by_age);
	list_init(&table->promoted);

	int error = table->queue ? 0 : -ENOMEM;

	for (size_t i = 0; i < SHARDS && !error; i++) {
		table->shards[i].lock = (struct lock)LOCK_INITIALIZER(LOCK_HIT_SHARD);
		error = table_init(&table->shards[i].entries);
	}
	if (!error)
		return table;
	hits_destroy(table);
	return NULL;
}

static void free_all(struct list *entries)
{
	struct hit *hit;
	struct hit *next;

	list_for_each_safe(hit, next, entries, age_link)
		free(hit);
}

void hits_destroy(struct hit_table *table)
{
	if (!table)
		return;
	free_all(&table->by_age);
	free_all(&table->promoted);
	for (size_t i = 0; i < SHARDS; i++)
		table_finish(&table->shards[i].entries);
	hit_queue_destroy(table->queue);
	free(table);
}

struct hit_queue *hits_queue(struct hit_table *table)
{
	return table->queue;
}

static struct shard *lock_shard(struct hit_table *table, uint64_t id)
{
	struct shard *shard = &table->shards[id % SHARDS];

	lock_acquire(&shard->lock);
	return shard;
}

static struct hit *find(const struct shard *shard, uint64_t id)
{
	struct table_link *link = table_find(&shard->entries, id);

	assert_locked(&shard->lock);
	return link ? container_of(link, struct hit, link) : NULL;
}

/* Hits */

static bool is_valid(const struct hit *hit)
{
	return hit->has_copy && !hit->suspended;
}

static struct hit *find_valid(const struct hit_table *table, const struct shard *shard,
			      const struct hit_request *request)
{
	struct hit *hit = find(shard, request->id);

	if (!hit || !is_valid(hit) || hit->terms.epoch != table->epoch)
		return NULL;
	return hit->nodeid == request->nodeid && request->now - request->grace < hit->expires
		       ? hit
		       : NULL;
}

static bool open_entry(struct hit_table *table, struct hit *hit, const struct hit_request *request)
{
	const struct hit_event event = { .time = clock_wall(),
					 .id = request->id,
					 .accesses = hit->accesses + 1,
					 .size = hit->copy.version.size,
					 .partition = hit->copy.partition,
					 .thread = request->client.thread,
					 .parent = request->parent };

	if ((hit->terms.user != HIT_ANY_USER && hit->terms.user != request->client.user) ||
	    !hit_queue_add(table->queue, &event))
		return false;
	if (!hit->opens++)
		hit->since = request->now;
	hit->client = request->client;
	hit->accesses++;
	hit->unsaved = true;
	hit->used = true;
	return true;
}

struct hit *hits_open(struct hit_table *table, const struct hit_request *request)
{
	struct shard *shard = lock_shard(table, request->id);
	struct hit *hit = find_valid(table, shard, request);

	if (hit && !open_entry(table, hit, request))
		hit = NULL;
	lock_release(&shard->lock);
	return hit;
}

bool hits_close(struct hit_table *table, struct hit *hit)
{
	struct shard *shard = lock_shard(table, hit->link.key);

	assert(hit->opens);

	bool last = --hit->opens == 0 && hit->promoted;

	lock_release(&shard->lock);
	return last;
}

static struct stat expand(const struct hit *hit)
{
	const struct attributes *attributes = &hit->attributes;

	return (struct stat){ .st_ino = hit->link.key,
			      .st_size = (off_t)hit->copy.version.size,
			      .st_mtim = hit->copy.version.mtime,
			      .st_atim = attributes->atime,
			      .st_ctim = attributes->ctime,
			      .st_blocks = attributes->blocks,
			      .st_blksize = attributes->block_size,
			      .st_mode = attributes->mode,
			      .st_nlink = attributes->links,
			      .st_uid = attributes->uid,
			      .st_gid = attributes->gid };
}

int64_t hits_stat(struct hit_table *table, const struct hit_request *request,
		  struct stat *attributes)
{
	struct shard *shard = lock_shard(table, request->id);
	const struct hit *hit = find_valid(table, shard, request);
	int64_t life = 0;

	assert(!request->grace);
	if (hit) {
		*attributes = expand(hit);
		life = hit->expires == FOREVER ? FOREVER : hit->expires - request->now;
	}
	lock_release(&shard->lock);
	return life;
}

bool hits_is_open(struct hit_table *table, uint64_t id)
{
	struct shard *shard = lock_shard(table, id);
	const struct hit *hit = find(shard, id);
	bool open = hit && hit->opens;

	lock_release(&shard->lock);
	return open;
}

bool hits_copy_of(struct hit_table *table, const struct hit *hit, struct hit_copy *copy)
{
	struct shard *shard = lock_shard(table, hit->link.key);
	bool valid = is_valid(hit);

	assert(hit->opens);
	*copy = hit->copy;
	lock_release(&shard->lock);
	return valid;
}

/* The store's side */

static bool void_entry(struct hit_table *table, uint64_t id, bool even_if_open)
{
	struct shard *shard = lock_shard(table, id);
	struct hit *hit = find(shard, id);
	bool may = !hit || !hit->opens || even_if_open;

	assert(lock_held(LOCK_STORE));
	if (hit && may)
		hit->has_copy = false;
	lock_release(&shard->lock);
	return may;
}

void hits_void(struct hit_table *table, uint64_t id)
{
	void_entry(table, id, true);
}

bool hits_void_if_closed(struct hit_table *table, uint64_t id)
{
	return void_entry(table, id, false);
}

static struct hit *add_entry(struct hit_table *table, struct shard *shard, uint64_t id)
{
	struct hit *hit = hits_exceed_limit(table, 1) ? NULL : malloc(sizeof(*hit));

	if (!hit)
		return NULL;
	*hit = (struct hit){ .suspended = true };
	table_insert(&shard->entries, &hit->link, id);
	list_append(&table->by_age, &hit->age_link);
	table->count++;
	return hit;
}

int hits_add(struct hit_table *table, uint64_t id, const struct hit_copy *copy,
	     struct hit_terms terms)
{
	struct shard *shard = lock_shard(table, id);
	struct hit *hit = find(shard, id) ?: add_entry(table, shard, id);

	assert(lock_held(LOCK_TREE) && lock_held(LOCK_STORE));
	assert(copy->version.size <= UINT32_MAX);
	if (hit) {
		assert(hit->suspended && !hit->opens);
		hit->copy = *copy;
		hit->terms = terms;
		hit->has_copy = true;
	}
	lock_release(&shard->lock);
	return hit ? 0 : -ENOMEM;
}

/* The tree's side */

void hits_set_limit(struct hit_table *table, struct config_share memory)
{
	uint64_t ram = (uint64_t)sysconf(_SC_PHYS_PAGES) * getpagesize();
	uint64_t bytes = MIN(share_of(ram, memory.fraction), memory.bytes);

	assert(lock_held(LOCK_TREE));
	table->limit = bytes / (sizeof(struct hit) + ENTRY_OVERHEAD);
	hit_queue_wake(table->queue);
}

bool hits_exceed_limit(const struct hit_table *table, unsigned more)
{
	assert(lock_held(LOCK_TREE));
	return table->count + more > table->limit;
}

uint32_t hits_epoch(const struct hit_table *table)
{
	return table->epoch;
}

void hits_begin_epoch(struct hit_table *table)
{
	assert(lock_held(LOCK_TREE));
	table->epoch = table->epoch + 1 ?: 1;
}

static struct hit_usage take_usage(struct hit *hit)
{
	struct hit_usage usage = { .id = hit->link.key,
				   .accesses = hit->unsaved ? hit->accesses : 0,
				   .client = hit->client,
				   .since = hit->since };

	assert(lock_held(LOCK_TREE));
	hit->suspended = true;
	hit->unsaved = false;
	return usage;
}

bool hits_suspend(struct hit_table *table, uint64_t id, struct hit_usage *usage)
{
	struct shard *shard = lock_shard(table, id);
	struct hit *hit = find(shard, id);

	if (hit)
		*usage = take_usage(hit);
	if (hit && hit->opens) {
		hit->opens++;
		usage->open = hit;
	}
	lock_release(&shard->lock);
	return hit;
}

void hits_resume(struct hit_table *table, uint64_t id, const struct hit_node *node)
{
	const struct stat *attributes = &node->attributes;
	struct shard *shard = lock_shard(table, id);
	struct hit *hit = find(shard, id);

	assert(lock_held(LOCK_TREE));
	if (hit && hit->has_copy && version_equal(&hit->copy.version, &node->version)) {
		assert(hit->suspended);
		hit->nodeid = node->nodeid;
		hit->accesses = node->accesses;
		hit->expires = node->expires;
		hit->attributes = (struct attributes){ .atime = attributes->st_atim,
						       .ctime = attributes->st_ctim,
						       .blocks = attributes->st_blocks,
						       .block_size = attributes->st_blksize,
						       .mode = attributes->st_mode,
						       .links = attributes->st_nlink,
						       .uid = attributes->st_uid,
						       .gid = attributes->st_gid };
		hit->suspended = false;
	}
	lock_release(&shard->lock);
}

/* An entry with opens lasts until the last of them is closed. */
static void take_out(struct hit_table *table, struct shard *shard, struct hit *hit)
{
	assert(lock_held(LOCK_TREE) && hit->suspended);
	table_remove(&shard->entries, &hit->link);
	list_remove(&hit->age_link);
	table->count--;
	hit->promoted = true;
	if (hit->opens)
		list_append(&table->promoted, &hit->age_link);
	else
		free(hit);
}

void hits_promote(struct hit_table *table, struct hit *hit, struct handle *handle)
{
	struct shard *shard = lock_shard(table, hit->link.key);

	assert(hit->opens);
	hit->handle = handle;
	take_out(table, shard, hit);
	lock_release(&shard->lock);
}

struct handle *hits_handle_of(const struct hit *hit)
{
	assert(lock_held(LOCK_TREE));
	return hit->handle;
}

void hits_free(struct hit *hit)
{
	assert(lock_held(LOCK_TREE) && hit->promoted);
	list_remove(&hit->age_link);
	free(hit);
}

bool hits_remove(struct hit_table *table, uint64_t id, struct hit_usage *usage)
{
	struct shard *shard = lock_shard(table, id);
	struct hit *hit = find(shard, id);
	bool found = hit;

	if (found) {
		*usage = take_usage(hit);
		take_out(table, shard, hit);
	}
	lock_release(&shard->lock);
	return found;
}

/* Entries go oldest first, but one that was opened since its last turn gets a second chance. */
bool hits_remove_unused(struct hit_table *table, struct hit_usage *usage)
{
	bool removed = false;

	for (int chance = 1; chance <= MAX_SECOND_CHANCES && table->count && !removed; chance++) {
		struct hit *hit = list_first(&table->by_age, struct hit, age_link);
		struct shard *shard = lock_shard(table, hit->link.key);

		removed = !hit->opens && (!hit->used || chance == MAX_SECOND_CHANCES);
		if (removed) {
			*usage = take_usage(hit);
			take_out(table, shard, hit);
		} else {
			hit->used = false;
			list_remove(&hit->age_link);
			list_append(&table->by_age, &hit->age_link);
		}
		lock_release(&shard->lock);
	}
	return removed;
}

bool hits_remove_any(struct hit_table *table, struct hit_usage *usage)
{
	return table->count &&
	       hits_remove(table, list_first(&table->by_age, struct hit, age_link)->link.key,
			   usage);
}
