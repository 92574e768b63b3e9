/* Opening, reading and closing regular files. */
#include "open.h"

#include <fcntl.h>
#include <stdlib.h>

#include <larder/config/partition.h>
#include <larder/ops/ops.h>
#include <larder/tree/internal/content.h>
#include <larder/tree/internal/descriptor.h>
#include <larder/tree/internal/fresh.h>
#include <larder/tree/internal/observe.h>
#include <larder/tree/internal/opener.h>
#include <larder/tree/internal/tier_source.h>
#include <larder/tree/internal/version.h>

#include "defer.h"
#include "hidden_name.h"
#include "hits.h"
#include "write.h"

/* A file that has lost its name is never sent, so it has nothing to wait for. */
static bool writes_through(const struct node *node, int flags)
{
	return (flags & O_DSYNC) || (node_name(node) && !defer_applies(node, NULL));
}

struct handle *handle_new(struct content *content, int flags)
{
	struct handle *handle = malloc(sizeof(*handle));
	int access = flags & O_ACCMODE;

	assert_locked(&content->node->tree->lock);
	if (!handle)
		return NULL;
	*handle = (struct handle){ .content = content };
	content->holds++;
	descriptor_init(&handle->writer, content, access == O_ACCMODE ? O_RDWR : access);
	handle->writer.appends = access != O_RDONLY && (flags & O_APPEND);
	if (list_empty(&content->handles))
		copy_activate(content->copy);
	list_append(&content->handles, &handle->link);
	handle->through = access != O_RDONLY && writes_through(content->node, flags);
	pending_note_handles(content);
	return handle;
}

/*
 * Marks a file of which a client read little. Prefetching fetches whole files, which would undo
 * that client's saving. There is no saving if all of a small or medium file was fetched anyway, as
 * a shared library often is.
 */
static void note_peek(const struct handle *handle)
{
	struct node *node = handle->content->node;
	bool peeked = handle->unread > node->record.attributes.st_size / 4;

	if (handle->cold && peeked && (uint64_t)node->record.attributes.st_size <= COPY_MEDIUM_FILE)
		peeked = !copy_status(handle->content->copy).complete;
	if (!handle->cold || peeked == !!(node->record.flags & META_NODE_PEEKED))
		return;
	node->record.flags ^= META_NODE_PEEKED;
	node->accesses_unsaved = true;
}

/* Whether other handles, which opened as hits, have lost their copy and have no way to the file. */
static bool is_needed_by_readers(const struct handle *writer)
{
	struct content *content = writer->content;
	const struct handle *handle;

	list_for_each(handle, &content->handles, link)
		if (handle->writer.access == O_RDONLY)
			return !content->reader.file && !copy_status(content->copy).complete;
	return false;
}

void handle_free(struct handle *handle)
{
	struct content *content = handle->content;
	struct tree *tree = content->node->tree;

	assert_locked(&handle->content->node->tree->lock);
	note_peek(handle);
	if (handle->writer.access != O_RDONLY)
		write_flush(handle);
	if (handle->writer.file && is_needed_by_readers(handle))
		descriptor_use(&content->reader, NULL);
	while (handle->writer.busy)
		lock_wait(&tree->changed, &tree->lock);
	descriptor_close(&handle->writer);
	list_remove(&handle->link);
	pending_note_handles(content);
	if (content->opening == handle)
		content->opening = NULL;
	free(handle);
	if (list_empty(&content->handles)) {
		copy_deactivate(content->copy);
		tree_signal(tree);
	}
	hit_note_close(content);
	content_put(content);
}

void handle_close(struct handle *handle)
{
	struct tree *tree = handle->content->node->tree;

	lock_acquire(&tree->lock);
	handle_free(handle);
	lock_release(&tree->lock);
}

static bool is_alone(const struct handle *handle)
{
	return handle->link.next == handle->link.prev;
}

static struct copy_status prepare_copy(struct content *content)
{
	struct copy_status status = copy_status(content->copy);
	struct tree *tree = content->node->tree;

	if (!status.unprepared)
		return status;
	lock_release(&tree->lock);
	copy_prepare(content->copy);
	lock_acquire(&tree->lock);
	return copy_status(content->copy);
}

/*
 * Rechecks bytes that were read under a racy mtime. A lone handle just discards them. Other handles
 * may hold locks and mappings on the node, so with those the bytes are compared, and the node is
 * retired only if they differ.
 */
static int recheck_bytes(struct handle *handle)
{
	struct content *content = handle->content;
	struct node *node = content->node;
	int64_t recheck = node->record.needs_recheck;
	int same = 1;

	if (node->changes || node->edited)
		return 0;
	node->record.needs_recheck = 0;
	if (is_alone(handle)) {
		miss_note_change(node);
		copy_discard(content->copy, node->record.attributes.st_size, false);
	} else {
		same = unlocked(node->tree, copy_compare(content->copy));
	}
	if (same < 0)
		node->record.needs_recheck = recheck;
	if (same == 0 && !copy_status(content->copy).complete)
		content_go_live(content);
	if (same == 0)
		observe_retire(node, NULL);
	if (!copy_status(content->copy).complete)
		node->content->pages_serial = 0;
	node_save(node);
	return same < 0 && same != -EAGAIN ? same : 0;
}

/*
 * Whether a new reader could get a mix of versions by sharing a descriptor that is already open:
 * the copy may have chunks from before an outside change, which only a new open would show.
 */
static bool must_confirm_version(struct content *content, bool complete)
{
	const struct node *node = content->node;

	if ((complete && !content->unconfirmed) || node_is_changing(node) || !descriptor_best(node))
		return false;
	return (content->mode == CONTENT_LIVE || content->unconfirmed ||
		(uint64_t)node->record.attributes.st_size > COPY_FIRST_CHUNK) &&
	       !fresh_is_offline(node->tree);
}

/* The kernel retries an open only once, so the last try goes on with the file as it is now. */
static int confirm_version(struct handle *handle)
{
	struct content *content = handle->content;
	struct node *node = content->node;
	int error = fresh_revalidate_by_opening(node);

	if (node->standing == NODE_CURRENT)
		return error == -EINTR ? error : 0;
	if (error || !handle->last_try || !descriptor_best(node))
		return -ESTALE;
	content_go_live(content);
	handle->opened_live = true;
	return 0;
}

/*
 * Opens the file on the backing mount, unless the cache or the tier can serve the handle. That open
 * revalidates the version, and lets the backing mount refuse access.
 */
static int open_on_backing(struct handle *handle, bool complete)
{
	struct content *content = handle->content;
	struct node *node = content->node;
	bool writes = handle->writer.access != O_RDONLY;
	bool recheck = version_recheck_is_due(node);

	if (!writes && !recheck && must_confirm_version(content, complete))
		return confirm_version(handle);
	if (!writes && complete && !recheck && (node->record.attributes.st_mode & S_IRUSR))
		return 0;
	if (!writes && !complete && tier_source_open(content))
		return 0;
	/* The name may lead to another file by now. */
	if (recheck)
		descriptor_park(&content->reader);
	content->opening = handle;

	/* An open whose writes can be deferred does not wait to see whether an outage is ending. */
	int error = writes && !handle->through && fresh_is_offline(node->tree)
			    ? -EHOSTDOWN
			    : descriptor_use(writes ? &handle->writer : &content->reader, NULL);

	content->opening = NULL;
	if (!error && version_recheck_is_due(node))
		error = recheck_bytes(handle);
	if (writes)
		descriptors_trim(node->tree, true);
	else if (complete && recheck && fresh_may_serve(node->tree, error))
		return 0;
	/* The file may have become pending meanwhile, and writes can be deferred during an outage.
	 */
	if (error && (content->pending ||
		      (writes && !handle->through && fresh_may_serve(node->tree, error))))
		return defer_check_open(node, handle->writer.access);
	return error;
}

static bool is_for_reading(const struct opening *opening)
{
	return (opening->flags & O_ACCMODE) != O_WRONLY && !(opening->flags & O_TRUNC);
}

static void describe_opening(struct handle *handle, struct opening *opening)
{
	struct node *node = handle->content->node;
	struct copy_status status = copy_status(handle->content->copy);

	opening->handle = handle;
	opening->hit = status.complete;
	handle->hit = status.complete;
	opening->size = node->record.attributes.st_size;
	opening->serial = status.serial;
	/* Pages that outlived their copy would keep it from ever being fetched again. */
	opening->pages_valid = status.serial == node->content->pages_serial &&
			       (status.complete || !is_alone(handle));
	node->content->pages_serial = status.serial;
	if (is_for_reading(opening))
		copy_count_open(handle->content->copy, opening->hit);
	if (is_for_reading(opening) && !opening->hit)
		opening->miss = miss_count(handle->content);
}

/* The kernel's retry of an open after ESTALE does not count as another access. */
static void note_access(struct handle *handle, const struct opening *opening, bool hit)
{
	struct node *node = handle->content->node;
	const struct tree_observer *observer = &node->tree->observer;

	if (node->record.flags & META_NODE_OPEN_RETRY) {
		handle->cold = true;
	} else {
		node->record.accesses++;
		node->accesses_unsaved = true;
		backpointer_save(node);
		handle->cold = copy_note_access(handle->content->copy, hit, opening->thread,
						opening->parent);
		hit_tell_observer(node->tree);
		if (observer->opened)
			observer->opened(observer->context, node,
					 &(struct tree_client){ opening->thread, opening->parent },
					 handle->cold);
	}
	if (handle->cold)
		handle->unread =
			node->record.attributes.st_size - node->record.attributes.st_size / 4;
}

bool open_is_retry(const struct tree *tree, uint32_t thread)
{
	return thread && tree->retriers[thread % RETRIERS] == thread;
}

/* The copy is empty, so the open is no access for the evictor, and gets no passthrough. */
static int open_pending(struct handle *handle, struct opening *opening)
{
	struct content *content = handle->content;
	int error = defer_check_open(content->node, opening->flags);

	if (error) {
		handle_free(handle);
		return error;
	}
	handle->hit = true;
	opening->handle = handle;
	opening->pages_valid = !is_alone(handle);
	opening->attributes_changed = content->node->took_nodeid;
	opening->size = content->node->record.attributes.st_size;
	if (is_for_reading(opening))
		copy_count_open(content->copy, true);
	opener_note(handle);
	return 0;
}

static int open_content(struct content *content, struct opening *opening)
{
	struct node *node = content->node;
	struct stat before = node->record.attributes;
	struct handle *handle = handle_new(content, opening->flags);

	if (!handle)
		return -ENOMEM;
	if (pending_has_bytes(content))
		return open_pending(handle, opening);
	handle->last_try = open_is_retry(node->tree, opening->thread);
	content_assign_partition(content, opening->user);
	hit_note_open(content, opening);

	bool complete = prepare_copy(content).complete;

	if (is_for_reading(opening))
		note_access(handle, opening, complete);

	int error = open_on_backing(handle, complete);

	if (!error && node->standing == NODE_RETIRED && !handle->opened_live)
		error = -ESTALE;
	if (error) {
		handle->cold = false;
		handle_free(handle);
		return error;
	}
	node->record.flags &= ~META_NODE_OPEN_RETRY;
	opening->attributes_changed =
		handle->opened_live || node->took_nodeid || !version_has_same_bytes(node, &before);
	describe_opening(handle, opening);
	opener_note(handle);
	return 0;
}

static bool was_just_checked(const struct node *node)
{
	const struct meta_node *record = &node->record;

	if (record->flags & (META_NODE_EXPIRED | META_NODE_TOUCHED))
		return false;
	return fresh_life(node->tree, record->checked) ||
	       tree_now(node->tree) - record->checked - node->tree->ttl < LOOKUP_GRACE;
}

static int check_before_open(struct node *node, const struct opening *opening)
{
	if (!node->edited)
		return was_just_checked(node) ? 0 : fresh_ensure(node);
	if (!node_is_open(node))
		return fresh_revalidate(node);
	/* What was appended here may have landed behind another machine's lines. */
	if (node->content->appended && is_for_reading(opening) && !fresh_attributes_life(node))
		return fresh_ensure(node);
	return 0;
}

static int open_node(struct node *node, struct opening *opening)
{
	bool writes = (opening->flags & O_ACCMODE) != O_RDONLY;
	struct content *content;
	int error = 0;

	if (writes && node->tree->read_only)
		return -EROFS;
	hidden_name_reveal(node);
	if (writes)
		write_await_uploads(node);
	if (writes && node->tree->writeback && writes_through(node, opening->flags))
		error = pending_settle(node, NULL, false);
	if (!error && node->standing == NODE_CURRENT)
		error = check_before_open(node, opening);
	if (!error && node->standing == NODE_RETIRED)
		error = -ESTALE;
	if (!error)
		error = content_get(node, &content);
	if (error)
		return error;
	error = open_content(content, opening);
	content_put(content);
	return error;
}

void open_note_result(struct tree *tree, const struct opening *opening, int error)
{
	_Atomic uint32_t *retrier = &tree->retriers[opening->thread % RETRIERS];

	assert_locked(&tree->lock);
	if (error == -ESTALE)
		*retrier = opening->thread;
	else if (*retrier == opening->thread)
		*retrier = 0;
}

int node_open(struct node *node, struct opening *opening)
{
	struct tree *tree = node->tree;
	int64_t start = clock_monotonic();

	lock_acquire(&tree->lock);
	int error = open_node(node, opening);

	open_note_result(tree, opening, error);
	lock_release(&tree->lock);

	if (!error && is_for_reading(opening))
		latency_add(&tree->latencies.opens[opening->hit], clock_monotonic() - start);
	return error;
}

static void note_read(struct handle *handle, int64_t count)
{
	struct node *node = handle->content->node;
	const struct tree_observer *observer = &node->tree->observer;
	int64_t unread = handle->unread > 0 ? atomic_fetch_sub(&handle->unread, count) : 0;

	if (unread <= 0 || unread > count)
		return;
	lock_acquire(&node->tree->lock);
	if (observer->read)
		observer->read(observer->context, node);
	lock_release(&node->tree->lock);
}

static ssize_t read_bytes(struct content *content, void *buffer, size_t count, uint64_t offset)
{
	struct tree *tree = content->node->tree;

	if (pending_has_bytes(content)) {
		lock_acquire(&tree->lock);
		bool has_bytes = pending_has_bytes(content);
		ssize_t result = has_bytes ? pending_read(content, buffer, count, offset) : 0;

		lock_release(&tree->lock);
		if (has_bytes)
			return result;
	}
	return copy_read(content->copy, buffer, count, offset);
}

ssize_t handle_read(struct handle *handle, void *buffer, size_t count, uint64_t offset)
{
	struct content *content = handle->content;
	int64_t start = clock_monotonic();

	assert_unlocked(LOCK_TREE);
	note_read(handle, (int64_t)count);

	ssize_t result = read_bytes(content, buffer, count, offset);

	/* The read that discovers an outside change fails, and leaves the content live. */
	if (result == -ESTALE && (content->mode == CONTENT_LIVE || content->pending))
		result = read_bytes(content, buffer, count, offset);
	if (result >= 0 && (size_t)result < count)
		content->read_to_end = true;
	if (result >= 0)
		latency_add(&content->node->tree->latencies.reads[handle->hit],
			    clock_monotonic() - start);
	return result;
}

bool handle_is_live(const struct handle *handle)
{
	return handle->content->mode == CONTENT_LIVE;
}

bool handle_has_outgrown_kernel(const struct handle *handle)
{
	return handle->content->outgrew_kernel;
}

/* Reads through the returned descriptor cannot be seen, so the whole file counts as read. */
int handle_open_copy(struct handle *handle)
{
	struct content *content = handle->content;
	struct tree *tree = content->node->tree;

	note_read(handle, INT64_MAX);
	lock_acquire(&tree->lock);
	if (list_empty(&content->passthrough_link))
		list_append(&tree->passed_through, &content->passthrough_link);
	lock_release(&tree->lock);
	return copy_open_file(content->copy);
}
