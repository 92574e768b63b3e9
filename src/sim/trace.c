#include <larder/sim/trace.h>

#include <errno.h>
#include <math.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include <larder/base/sample.h>
#include <larder/base/util.h>

#define BATCH	     256
#define FIRST_ROOM   4096
#define MAX_REQUESTS ((size_t)1 << 31)

/* A scaled-down simulation has at least so many keys, and room for so many files. */
#define LEAST_KEYS	    16384
#define LEAST_TYPICAL_FILES 2048
#define LEAST_LARGEST_FILES 16

struct key_slot {
	uint64_t id;
	uint32_t key; /* 0: empty */
} __attribute__((packed));

/* Builds a trace, and numbers its keys through an open hash table that is at most half full. */
struct builder {
	struct trace *trace;
	size_t room;
	struct key_slot *slots;
	size_t slot_count; /* a power of two */
};

/* Page faults would otherwise be much of the time that loading takes. Only a hint. */
static void prefer_huge_pages(void *array, size_t bytes)
{
	size_t offset = (uintptr_t)array % getpagesize();

	if (bytes >= 4 * MIB)
		(void)madvise((char *)array - offset, offset + bytes, MADV_HUGEPAGE);
}

static struct key_slot *home_slot(const struct builder *builder, uint64_t id)
{
	return &builder->slots[sample_hash(id) & (builder->slot_count - 1)];
}

static struct key_slot *find_slot(const struct builder *builder, uint64_t id)
{
	struct key_slot *slot = home_slot(builder, id);

	while (slot->key && slot->id != id)
		if (++slot == builder->slots + builder->slot_count)
			slot = builder->slots;
	return slot;
}

static int grow_slots(struct builder *builder)
{
	struct builder larger = *builder;

	larger.slot_count = MAX(builder->slot_count * 2, FIRST_ROOM);
	larger.slots = calloc(larger.slot_count, sizeof(*larger.slots));
	if (!larger.slots)
		return -ENOMEM;
	prefer_huge_pages(larger.slots, larger.slot_count * sizeof(*larger.slots));
	for (size_t i = 0; i < builder->slot_count; i++)
		if (builder->slots[i].key)
			*find_slot(&larger, builder->slots[i].id) = builder->slots[i];
	free(builder->slots);
	*builder = larger;
	return 0;
}

static int grow_requests(struct builder *builder)
{
	size_t room = MAX(builder->room * 2, FIRST_ROOM);
	struct trace_request *requests;

	if (room > MAX_REQUESTS)
		return -ENOMEM;
	requests = reallocarray(builder->trace->requests, room, sizeof(*requests));
	if (!requests)
		return -ENOMEM;
	prefer_huge_pages(requests, room * sizeof(*requests));
	builder->trace->requests = requests;
	builder->room = room;
	return 0;
}

static void add_request(struct builder *builder, const struct engine_access *access)
{
	struct trace *trace = builder->trace;
	struct key_slot *slot = find_slot(builder, access->id);

	if (!slot->key) {
		*slot = (struct key_slot){ access->id, ++trace->keys };
		trace->unique_bytes += access->size;
	}
	trace->bytes += access->size;
	trace->largest = MAX(trace->largest, access->size);
	trace->requests[trace->count++] =
		(struct trace_request){ access->time,	access->size,  slot->key,
					access->reader, access->group, access->partition };
}

static int add_batch(struct builder *builder, const struct engine_access *batch, size_t count)
{
	const struct trace *trace = builder->trace;

	if (trace->count + count >= builder->room && grow_requests(builder) < 0)
		return -ENOMEM;
	if ((trace->keys + count) * 2 >= builder->slot_count && grow_slots(builder) < 0)
		return -ENOMEM;
	for (size_t i = 0; i < count; i++)
		__builtin_prefetch(home_slot(builder, batch[i].id));
	for (size_t i = 0; i < count; i++)
		add_request(builder, &batch[i]);
	return 0;
}

static int builder_finish(struct builder *builder, int error)
{
	free(builder->slots);
	if (error)
		trace_finish(builder->trace);
	return error;
}

int trace_load(struct trace *trace, const char *path, const struct config_partitions *partitions,
	       struct problem *problem)
{
	struct builder builder = { .trace = trace };
	struct engine_access batch[BATCH];
	struct trace_reader *reader;
	int result = trace_open(path, &reader, problem);

	*trace = (struct trace){ 0 };
	if (result)
		return result;
	trace_set_partitions(reader, partitions);
	while ((result = trace_read(reader, batch, BATCH, problem)) > 0) {
		if (add_batch(&builder, batch, result) < 0) {
			result =
				problem_set(problem, -ENOMEM,
					    "%s: only %zu requests fit in memory; use a part of it",
					    path, trace->count);
			break;
		}
	}
	trace_close(reader);
	return builder_finish(&builder, result);
}

int trace_sample(struct trace *sample, const struct trace *whole, double rate)
{
	struct builder builder = { .trace = sample };
	int error = 0;

	*sample = (struct trace){ 0 };
	for (size_t i = 0; i < whole->count && !error; i++) {
		const struct trace_request *request = &whole->requests[i];
		struct engine_access access = {
			.time = request->time,
			.id = request->key,
			.size = request->size,
			.partition = request->partition,
		};

		if (sample_point(sample_hash(request->key)) < rate)
			error = add_batch(&builder, &access, 1);
	}
	return builder_finish(&builder, error);
}

void trace_round_sizes(struct trace *trace, uint64_t block_size)
{
	uint32_t keys = 0;

	trace->bytes = trace->unique_bytes = 0;
	trace->largest = round_up(trace->largest, block_size);
	for (size_t i = 0; i < trace->count; i++) {
		struct trace_request *request = &trace->requests[i];

		request->size = round_up(request->size, block_size);
		trace->bytes += request->size;
		trace->unique_bytes += request->key > keys ? request->size : 0;
		keys = MAX(keys, request->key);
	}
}

void trace_finish(struct trace *trace)
{
	free(trace->requests);
	*trace = (struct trace){ 0 };
}

/* A power of two, so that neighbouring sizes share a sample. */
double trace_sampling_rate(const struct trace *trace, uint64_t size)
{
	double typical = (double)trace->unique_bytes / trace->keys;
	double room =
		MAX(typical * LEAST_TYPICAL_FILES, (double)trace->largest * LEAST_LARGEST_FILES);
	double rate = MAX((double)LEAST_KEYS / trace->keys, room / MAX((double)size, 1));

	return rate < 1 ? exp2(ceil(log2(rate))) : 1;
}
