/* Making, opening and loading the state, and finding its records. */
#include "private.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include <larder/base/syscall.h>
#include <larder/base/util.h>

/* The most that the kernel puts into one request, beside the headers. */
#define REQUEST_PAGES	256
#define REQUEST_HEADERS (4 * KIB)

size_t takeover_request_bytes(void)
{
	return (size_t)REQUEST_PAGES * getpagesize();
}

size_t takeover_request_room(void)
{
	return takeover_request_bytes() + REQUEST_HEADERS;
}

/* Takes the files, some of which may be negative. */
static struct takeover *allocate(const int files[TAKEOVER_FILES])
{
	const struct {
		size_t item_size;
		unsigned shift;
	} shapes[TAKEOVER_FILES] = {
		[PART_HEADER] = { sizeof(struct header), 0 },
		[PART_WORDS] = { sizeof(struct word_page), 13 },
		[PART_HANDLES] = { sizeof(struct saved_handle), 13 },
		[PART_NODES] = { sizeof(struct saved_node), 11 },
		[PART_REQUESTS] = { sizeof(struct saved_request) + takeover_request_room(), 0 },
	};
	struct takeover *takeover = aligned_alloc(_Alignof(struct takeover), sizeof(*takeover));

	for (unsigned i = 0; i < TAKEOVER_FILES; i++) {
		if (takeover)
			array_init(&takeover->arrays[i], files[i], shapes[i].item_size,
				   shapes[i].shift);
		else if (files[i] >= 0)
			close(files[i]);
	}
	return takeover;
}

void takeover_destroy(struct takeover *takeover)
{
	for (unsigned i = 0; takeover && i < TAKEOVER_FILES; i++)
		array_finish(&takeover->arrays[i]);
	free(takeover);
}

static void init_slabs(struct takeover *takeover)
{
	struct header *header = takeover->header;

	slab_init(&takeover->handles, &takeover->arrays[PART_HANDLES], &header->handles_made);
	slab_init(&takeover->nodes, &takeover->arrays[PART_NODES], &header->nodes_made);
}

int takeover_create(struct takeover **result)
{
	int files[TAKEOVER_FILES], error = 0;

	for (unsigned i = 0; i < TAKEOVER_FILES; i++) {
		files[i] = errno_result(memfd_create("larder-state", MFD_CLOEXEC));
		error = MIN(error, files[i]);
	}

	struct takeover *takeover = allocate(files);

	if (!takeover)
		return -ENOMEM;
	if (!error)
		error = array_grow(&takeover->arrays[PART_HEADER]);
	if (error) {
		takeover_destroy(takeover);
		return error;
	}
	takeover->column = 0;
	takeover->header = array_at(&takeover->arrays[PART_HEADER], 0);
	takeover->header->mount.version = TAKEOVER_VERSION;
	takeover->header->mount.word_size = sizeof(void *);
	takeover->header->mount.incomplete = takeover->arrays[PART_HEADER].is_private;
	init_slabs(takeover);
	*result = takeover;
	return 0;
}

static int refuse_incomplete(struct problem *problem)
{
	return problem_set(problem, -ENOSPC,
			   "the mount could not keep its state, for want of memory or under "
			   "'ulimit -f'; unmount and mount again");
}

static int open_header(struct takeover *takeover, struct problem *problem)
{
	struct array *array = &takeover->arrays[PART_HEADER];
	uint32_t start[2];

	if (pread(array->fd, start, sizeof(start), 0) != sizeof(start))
		return refuse_incomplete(problem);
	if (start[0] != TAKEOVER_VERSION || start[1] != sizeof(void *))
		return problem_set(problem, -EPROTO,
				   "the mount keeps its state in version %u for %u bits, and this "
				   "larder needs version %u for %zu; unmount and mount again",
				   start[0], 8 * start[1], TAKEOVER_VERSION, 8 * sizeof(void *));
	if (array_load(array) < 0 || !array->length)
		return problem_set(problem, -ENOMEM, "out of memory");
	takeover->header = array_at(array, 0);
	return takeover->header->mount.incomplete ? refuse_incomplete(problem) : 0;
}

int takeover_open(const int files[TAKEOVER_FILES], struct takeover **result,
		  struct problem *problem)
{
	struct takeover *takeover = allocate(files);
	int error = takeover ? open_header(takeover, problem)
			     : problem_set(problem, -ENOMEM, "out of memory");

	if (error)
		takeover_destroy(takeover);
	else
		*result = takeover;
	return error;
}

/* Descriptors */

void takeover_set_descriptor(const struct takeover *takeover, struct saved_descriptor *saved,
			     int fd)
{
	saved->columns[takeover->column] = fd;
}

int takeover_descriptor(const struct takeover *takeover, const struct saved_descriptor *saved)
{
	return saved->columns[takeover->column];
}

struct batch {
	struct takeover *takeover;
	takeover_fetcher *fetch;
	void *context;
	struct saved_descriptor *places[128];
	int numbers[128];
	size_t count;
};

static void fetch_batch(struct batch *batch)
{
	if (batch->count)
		batch->fetch(batch->context, batch->numbers, batch->count);
	for (size_t i = 0; i < batch->count; i++)
		takeover_set_descriptor(batch->takeover, batch->places[i], batch->numbers[i]);
	batch->count = 0;
}

static void add_to_batch(struct batch *batch, struct saved_descriptor *saved)
{
	int number = saved->columns[!batch->takeover->column];

	takeover_set_descriptor(batch->takeover, saved, 0);
	if (!number)
		return;
	batch->places[batch->count] = saved;
	batch->numbers[batch->count++] = number;
	if (batch->count == ARRAY_SIZE(batch->numbers))
		fetch_batch(batch);
}

int takeover_load(struct takeover *takeover, unsigned column, takeover_fetcher *fetch,
		  void *context, struct problem *problem)
{
	struct batch batch = { takeover, fetch, context, .count = 0 };

	if (takeover->header->mount.incomplete)
		return refuse_incomplete(problem);
	for (unsigned i = 0; i < TAKEOVER_FILES; i++)
		if (array_load(&takeover->arrays[i]) < 0)
			return problem_set(problem, -ENOMEM, "out of memory");
	takeover->column = column;
	init_slabs(takeover);
	for (struct saved_node *node = NULL; (node = takeover_next_node(takeover, node));)
		add_to_batch(&batch, &node->reader);
	for (struct saved_handle *handle = NULL; (handle = takeover_next_handle(takeover, handle));)
		add_to_batch(&batch, &handle->writer);
	fetch_batch(&batch);
	return 0;
}

int takeover_grow(struct takeover *takeover, struct array *array)
{
	int error = array_grow(array);

	if (array->is_private)
		takeover->header->mount.incomplete = true;
	return error;
}

int takeover_file(const struct takeover *takeover, unsigned index)
{
	return takeover->arrays[index].fd;
}

struct saved_mount *takeover_mount(const struct takeover *takeover)
{
	return &takeover->header->mount;
}

/* Handles */

struct saved_handle *takeover_new_handle(struct takeover *takeover)
{
	return slab_take(takeover, &takeover->handles);
}

/* The count of uses keeps a release that is repeated from closing the record's next handle. */
uint64_t takeover_publish_handle(struct saved_handle *handle)
{
	struct saved_head *head = &handle->head;
	uint64_t key = (uint64_t)++head->uses << 32 | (head->index + 1);

	atomic_store_explicit(&head->key, key, memory_order_release);
	return key;
}

struct saved_handle *takeover_find_handle(const struct takeover *takeover, uint64_t key)
{
	const struct array *handles = &takeover->arrays[PART_HANDLES];
	uint32_t index = (uint32_t)key - 1;
	struct saved_handle *handle = index < handles->length ? array_at(handles, index) : NULL;

	return handle && handle->head.key == key ? handle : NULL;
}

void takeover_free_handle(struct takeover *takeover, struct saved_handle *handle)
{
	if (handle)
		slab_free(&takeover->handles, &handle->head);
}

struct saved_handle *takeover_next_handle(const struct takeover *takeover,
					  const struct saved_handle *previous)
{
	return slab_next(&takeover->handles, previous ? &previous->head : NULL);
}

/* Nodes */

struct saved_node *takeover_new_node(struct takeover *takeover)
{
	return slab_take(takeover, &takeover->nodes);
}

void takeover_free_node(struct takeover *takeover, struct saved_node *node)
{
	slab_free(&takeover->nodes, &node->head);
}

struct saved_node *takeover_next_node(const struct takeover *takeover,
				      const struct saved_node *previous)
{
	return slab_next(&takeover->nodes, previous ? &previous->head : NULL);
}

/* Requests */

size_t takeover_request_count(const struct takeover *takeover)
{
	return takeover->arrays[PART_REQUESTS].length;
}

struct saved_request *takeover_request(struct takeover *takeover, size_t index)
{
	struct array *requests = &takeover->arrays[PART_REQUESTS];

	assert(index <= requests->length);
	if (index == requests->length && takeover_grow(takeover, requests) < 0)
		return NULL;
	return array_at(requests, index);
}

void takeover_trim_request(struct saved_request *request)
{
	madvise((char *)request + getpagesize(), takeover_request_bytes(), MADV_REMOVE);
}
