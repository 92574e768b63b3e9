#include <larder/daemon/pending.h>

#include <errno.h>
#include <jansson.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/escape.h>

static const char *const states[] = {
	[WRITEBACK_WAITING] = "waiting",
	[WRITEBACK_SENDING] = "sending",
	[WRITEBACK_REFUSED] = "refused",
};

static const char *const changes[] = {
	[WRITEBACK_MADE] = "made",
	[WRITEBACK_WRITTEN] = "written",
	[WRITEBACK_RENAMED] = "renamed",
	[WRITEBACK_REMOVED] = "removed",
	[WRITEBACK_ATTRIBUTES] = "attributes",
};

/* JSON's null for a NULL `path`, and NULL for want of memory. */
static json_t *escaped(const char *path)
{
	if (!path)
		return json_null();

	size_t size = ESCAPED_SIZE(strlen(path));
	char *text = malloc(size);
	json_t *string = text ? json_string(escape_text(text, size, path)) : NULL;

	free(text);
	return string;
}

static json_t *describe_file(const struct writeback_item *item)
{
	const struct stat *status = &item->attributes;

	return json_pack("{si sI sI sb so so}", "mode", (int)status->st_mode, "seconds",
			 (json_int_t)status->st_mtim.tv_sec, "nanoseconds",
			 (json_int_t)status->st_mtim.tv_nsec, "has_data", item->has_data,
			 "data_path", escaped(item->data_path), "link_text",
			 escaped(item->link_text));
}

static int print_item(void *stream, const struct writeback_item *item)
{
	/* clang-format off */
	json_t *line = json_pack("{so sI ss ss? ss so sb so}",
		"path", escaped(item->path),
		"bytes", (json_int_t)item->bytes,
		"state", states[item->state],
		"error", item->error ? strerror(-item->error) : NULL,
		"change", changes[item->change],
		"old_path", escaped(item->old_path),
		"partial", item->is_partial,
		"file", describe_file(item));
	/* clang-format on */
	bool printed =
		line && json_dumpf(line, stream, JSON_COMPACT) == 0 && fputc('\n', stream) != EOF;

	json_decref(line);
	return printed ? 0 : -ENOMEM;
}

int pending_print(struct writeback *writeback, FILE *stream)
{
	int error = writeback_list(writeback, "", print_item, stream);

	return error ?: fflush(stream) == 0 ? 0 : -errno;
}
