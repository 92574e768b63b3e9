/*
 * Finds fans by a backward scan, after Sevilla and others. Their scan starts a fan wherever an
 * older file turns up, so one file that is always hot hides every fan, and the last accesses of
 * each fan make slivers. This scan counts the files in use at each position: those with an access
 * both before and after it. A fan is a hill in that count, and hot files only raise the baseline.
 */
#include <larder/model/fans.h>

#include <jansson.h>

#include <larder/base/clock.h>
#include <larder/base/util.h>

#define MAX_HILLS (4 * (size_t)FANS_MAX)

struct hill {
	uint64_t start;
	uint64_t height; /* above the valley at its end */
};

/* By chance alone, a count wanders by about its square root. This asks for twice that. */
static bool stands_out(int64_t top, int64_t valley)
{
	int64_t depth = top - valley - 1;

	return depth > 0 && depth * depth > 4 * valley;
}

/* Fills `hills`, newest first. Returns how many, which is at least one. */
static size_t find_hills(const struct timeline *timeline, uint64_t from, struct hill *hills)
{
	int64_t in_use = 0, top = 0, valley = 0, ground = 0;
	uint64_t valley_at = from;
	size_t count = 0;

	for (uint64_t position = timeline_end(timeline); position-- > from;) {
		const struct timeline_access *access = timeline_at(timeline, position);

		in_use += access->is_last - !access->gap;
		if (stands_out(in_use, valley) && stands_out(top, valley)) {
			hills[count++] = (struct hill){ valley_at, top - ground };
			if (count == MAX_HILLS)
				return count;
			ground = valley;
			top = 0;
		}
		if (in_use > top)
			top = valley = in_use;
		if (in_use <= valley) {
			valley = in_use;
			valley_at = position;
		}
	}
	hills[count++] = (struct hill){ from, top - ground };
	return count;
}

/*
 * A sliver is too short for the fan before it to have read each of its files again. It joins what
 * follows, or at the very end what came before. Fills `starts`, oldest first, and returns how many.
 */
static size_t join_slivers(const struct hill *hills, size_t hill_count, uint64_t end,
			   uint64_t *starts)
{
	uint64_t earliest = 0, height = 0;
	size_t count = 0;

	while (hill_count--) {
		const struct hill *hill = &hills[hill_count];

		if (hill->start >= earliest && end - hill->start >= height) {
			starts[count++] = hill->start;
			earliest = hill->start + height;
			height = 0;
		}
		height = MAX(height, hill->height);
	}
	return count;
}

static void extend(struct fan *fan, const struct timeline *timeline, uint64_t end)
{
	for (; fan->end < end; fan->end++) {
		const struct timeline_access *access = timeline_at(timeline, fan->end);

		if (access->gap && access->gap <= fan->end - fan->start) {
			fan->longest_gap = MAX(fan->longest_gap, access->gap);
		} else {
			fan->files++;
			fan->bytes = MIN(fan->bytes + access->file->size, INT64_MAX);
		}
	}
	fan->first_time = timeline_at(timeline, fan->start)->time;
	fan->last_time = timeline_at(timeline, end - 1)->time;
}

/* A few files that happened to come twice do not make a working set. */
static bool is_reread(const struct fan *fan)
{
	return stands_out((int64_t)(fan->end - fan->start), (int64_t)fan->files);
}

void fans_find(const struct timeline *timeline, uint64_t from, struct fans *fans)
{
	uint64_t end = timeline_end(timeline), starts[MAX_HILLS + 1];
	struct hill hills[MAX_HILLS];
	struct fan *fan = NULL;
	size_t count;

	fans->count = 0;
	from = MAX(from, timeline_start(timeline));
	if (from >= end)
		return;
	count = join_slivers(hills, find_hills(timeline, from, hills), end, starts);
	starts[count] = end;
	for (size_t i = count - MIN(count, FANS_MAX); i < count; i++) {
		if (!fan || is_reread(fan)) {
			fan = &fans->list[fans->count++];
			*fan = (struct fan){ .start = starts[i], .end = starts[i] };
		}
		extend(fan, timeline, starts[i + 1]);
	}
	if (fans->count > 1 && !is_reread(fan)) {
		fans->count--;
		extend(fan - 1, timeline, end);
	}
}

static json_t *fan_json(const struct fan *fan)
{
	return json_pack("{sf sf sI sI}", "start", (double)fan->first_time / SECOND, "end",
			 (double)fan->last_time / SECOND, "files", (json_int_t)fan->files, "bytes",
			 (json_int_t)fan->bytes);
}

char *fans_json(const struct fans *fans)
{
	json_t *array = json_array();
	char *text = NULL;
	size_t done = 0;

	while (done < fans->count && !json_array_append_new(array, fan_json(&fans->list[done])))
		done++;
	if (done == fans->count)
		text = json_dumps(array, JSON_COMPACT | JSON_REAL_PRECISION(16));
	json_decref(array);
	return text;
}
