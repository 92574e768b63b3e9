/* The input is a trace file, in any format. */
#include <string.h>

#include <larder/policy/cache.h>
#include <larder/sim/trace.h>

#include "fuzz.h"

/* Enough to go through the reader's buffer; a few compressed bytes can hold millions. */
#define MAX_REQUESTS 4096

static const struct config_partitions *partitions(void)
{
	static struct config_partitions all = { .count = 2 };

	partition_init(&all.list[0], "photos");
	snprintf(all.list[0].match, sizeof(all.list[0].match), "*.{jpg,png}, /a/**/b");
	partition_init(&all.list[1], "ann");
	all.list[1].uid = (struct config_uids){ 1, { 1000 } };
	return &all;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct trace_reader *reader;
	struct engine_access request;
	struct problem problem = { "" };
	int result = trace_open(fuzz_file(data, size), &reader, &problem);
	char key[16];

	if (result < 0) {
		REQUIRE(*problem.text);
		return 0;
	}
	trace_set_partitions(reader, partitions());
	for (int i = 0; i < MAX_REQUESTS; i++) {
		result = trace_read(reader, &request, 1, &problem);
		if (result <= 0)
			break;
		REQUIRE(request.size <= CACHE_MAX_FILE_SIZE);
		trace_last_key(reader, &request, key, sizeof(key));
		REQUIRE(strlen(key) > 0);
	}
	REQUIRE(result >= 0 || *problem.text);
	trace_close(reader);
	return 0;
}
