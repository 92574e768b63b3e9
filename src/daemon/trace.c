#include "trace.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include <larder/base/clock.h>
#include <larder/base/escape.h>
#include <larder/base/util.h>
#include <larder/chunks/extent.h>
#include <larder/config/partition.h>
#include <larder/control/control.h>
#include <larder/evictor/history.h>
#include <larder/tree/nodes.h>

/* An answer is one packet. It ends with the block that passes this many accesses. */
#define ACCESSES_AN_ANSWER 64

/* Empty for the default, and for one that is no longer in the config. */
static const char *name_of(const struct config_partitions *partitions, uint32_t tag)
{
	const struct config_partition *partition = partition_find(partitions, tag);

	return partition ? partition->name : "";
}

static void print_access(FILE *stream, const struct meta_access *access,
			 const struct config_partitions *partitions)
{
	fprintf(stream,
		"%" PRId64 ".%06" PRId64 ",%" PRIu64 ",%" PRIu64 ",%" PRIu32 ",%" PRIu32
		",%d%s%s\n",
		access->time / SECOND, access->time % SECOND / 1000, access->id, access->size,
		access->reader, access->group, access->hit, partitions ? "," : "",
		partitions ? name_of(partitions, access->partition) : "");
}

/*
 * A block that has been dropped meanwhile is simply no longer part of the history. A divided file
 * appears by its extents, and not by its opens.
 */
static size_t print_block(FILE *stream, struct meta *meta, uint64_t block,
			  const struct config_partitions *partitions)
{
	struct meta_access accesses[META_SERIES_BLOCK];
	ssize_t count = meta_series_read(meta, block, accesses);

	for (ssize_t i = 0; i < count; i++)
		if (!accesses[i].divided)
			print_access(stream, &accesses[i], partitions);
	return MAX(count, 1);
}

int trace_handle(struct daemon *daemon, struct control_request *request)
{
	const json_t *from = json_object_get(request->arguments, "from");
	struct meta_series range = {
		.first = json_integer_value(from),
		.end = control_number(request->arguments, "to"),
	};
	bool divided = json_is_true(json_object_get(request->arguments, "divided"));
	struct config config;
	char *rows = NULL;
	size_t size = 0;
	FILE *stream = open_memstream(&rows, &size);

	store_config(daemon->store, &config);
	if (!from) {
		range = history_series(daemon->evictor);
		divided = config.partitions.count;
	}
	for (size_t count = 0; stream && range.first < range.end && count < ACCESSES_AN_ANSWER;)
		count += print_block(stream, store_meta(daemon->store), range.first++,
				     divided ? &config.partitions : NULL);
	if (stream && fclose(stream) == 0)
		request->result = json_pack("{s:s, s:I, s:I, s:b}", "rows", rows, "from",
					    (json_int_t)range.first, "to", (json_int_t)range.end,
					    "divided", divided);
	free(rows);
	return 0;
}

int trace_handle_path(struct daemon *daemon, struct control_request *request)
{
	uint64_t id = file_id_of(control_number(request->arguments, "id"));
	char text[ESCAPED_SIZE(PATH_MAX)], *path;

	if (tree_path_of(daemon->tree, id, &path) < 0) {
		request->result = json_object();
		return 0;
	}
	request->result = json_pack("{s:s}", "path", escape_text(text, sizeof(text), path));
	free(path);
	return 0;
}
