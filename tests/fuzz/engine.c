/*
 * The input is a byte that picks the settings, and then the sections of a saved engine, each ended
 * by SECTION_END. They are given valid checksums, and the engine that loads them is put to work.
 * A curve is mostly zeros, so a zero is followed by the number of further ones.
 */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/clock.h>
#include <larder/base/stream.h>
#include <larder/engine/engine.h>

#include "fuzz.h"

#define WITH_CURVE  0x80 /* in the first byte; it makes a run much slower */
#define SECTION_END "\n--\n"
#define FILES	    24
#define ACCESSES    64
#define CAPACITY    (16 * KIB)

struct host {
	struct engine *engine;
	bool cached[FILES];
	FILE *state;
};

static int write_state(void *context, const void *bytes, size_t count)
{
	return fwrite(bytes, count, 1, ((struct host *)context)->state) == 1 ? 0 : -ENOMEM;
}

static int read_state(void *context, void *bytes, size_t count)
{
	return fread(bytes, count, 1, ((struct host *)context)->state) == 1 ? 0 : -ENODATA;
}

static bool is_cached(void *context, uint64_t id)
{
	return id < FILES && ((struct host *)context)->cached[id];
}

static int evict(void *context, uint64_t id)
{
	if (id < FILES)
		((struct host *)context)->cached[id] = false;
	return 0;
}

static int prefetch(void *context, uint64_t id)
{
	return -EIO;
}

static uint32_t tag_of(void *context, uint64_t id)
{
	return id % 2 ? partition_tag("odd", 3) : PARTITION_DEFAULT;
}

static void start(struct host *host, uint8_t choice)
{
	struct engine_host functions = { .context = host,
					 .evict = evict,
					 .prefetch = prefetch,
					 .partition_of = tag_of,
					 .without_curve = !(choice & WITH_CURVE) };
	static struct config config;
	struct problem problem;

	config_init(&config);
	for (size_t i = 0; i <= choice % WITH_CURVE / 2 && engine_policy_name(i); i++)
		snprintf(config.policy.name, sizeof(config.policy.name), "%s",
			 engine_policy_name(i));
	config.partitions.count = choice % 2;
	partition_init(&config.partitions.list[0], "odd");
	config.partitions.list[0].uid.count = 1;
	REQUIRE(engine_create(&config, CAPACITY, &functions, &host->engine, &problem) == 0);
}

/* Any byte, where stream_put() would write only well-formed numbers. */
static void put_byte(struct stream *stream, uint8_t byte)
{
	stream_put(stream, 0);
	stream->block[stream->length - 1] = byte;
}

static void write_section(struct stream *stream, const uint8_t *next, const uint8_t *end)
{
	while (next < end) {
		uint8_t byte = *next++;
		int count = !byte && next < end ? 1 + *next++ : 1;

		while (count--)
			put_byte(stream, byte);
	}
	REQUIRE(stream_end_section(stream) == 0);
}

static void write_sections(struct host *host, const uint8_t *next, const uint8_t *end)
{
	struct stream stream = { .write = write_state, .context = host };

	while (next < end) {
		const uint8_t *stop = memmem(next, end - next, SECTION_END, strlen(SECTION_END));

		write_section(&stream, next, stop ?: end);
		next = stop ? stop + strlen(SECTION_END) : end;
	}
}

static void admit(struct host *host, uint64_t id)
{
	REQUIRE(engine_admit(host->engine, id, id * 100) == 0);
	host->cached[id] = true;
}

static void work(struct host *host)
{
	struct engine_next next[ENGINE_MAX_NEXT];

	for (uint64_t id = 1; id < FILES; id++)
		if (host->cached[id])
			admit(host, id);
	for (uint64_t i = 0; i < ACCESSES; i++) {
		uint64_t id = 1 + i * (i + 1) / 2 % (FILES - 1);
		struct engine_access access = { .time = i * SECOND,
						.id = id,
						.size = id * 100,
						.partition = tag_of(host, id) };

		if (!engine_access(host->engine, &access)) {
			engine_make_room(host->engine, id, i % 2 * access.size);
			admit(host, id);
		}
		engine_prefetch(host->engine);
		engine_clean(host->engine);
	}
	engine_next(host->engine, 1, next, ARRAY_SIZE(next));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	static char room[4 * MIB];
	struct host host = { .cached = { [1] = true, true, true, [7] = true, [11] = true } };
	struct curve curve;

	if (!size)
		return 0;
	host.state = fmemopen(room, sizeof(room), "w+");
	REQUIRE(host.state);
	write_sections(&host, data + 1, data + size);
	rewind(host.state);
	start(&host, *data);
	engine_load(host.engine, read_state, is_cached, &host);
	work(&host);
	if (*data & WITH_CURVE)
		engine_curve(host.engine, &curve);
	rewind(host.state);
	REQUIRE(engine_save(host.engine, write_state, &host) == 0);
	engine_destroy(host.engine);
	fclose(host.state);
	return 0;
}
