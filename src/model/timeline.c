#include <larder/model/timeline.h>

#include <assert.h>
#include <stdlib.h>

#include <larder/base/util.h>

#define SLOTS 131072

struct timeline {
	struct table files;
	uint64_t end, numbers;
	struct timeline_access ring[SLOTS];
};

struct timeline *timeline_create(void)
{
	struct timeline *timeline = calloc(1, sizeof(*timeline));

	if (timeline && table_init(&timeline->files) < 0) {
		free(timeline);
		return NULL;
	}
	return timeline;
}

static void free_file(struct table_link *link, void *context)
{
	free(container_of(link, struct timeline_file, link));
}

void timeline_destroy(struct timeline *timeline)
{
	if (!timeline)
		return;
	table_visit(&timeline->files, free_file, NULL);
	table_finish(&timeline->files);
	free(timeline);
}

static struct timeline_file *find_file(const struct timeline *timeline, uint64_t id)
{
	struct table_link *link = table_find(&timeline->files, id);

	return link ? container_of(link, struct timeline_file, link) : NULL;
}

static struct timeline_file *add_file(struct timeline *timeline, uint64_t id)
{
	struct timeline_file *file = malloc(sizeof(*file));

	if (!file)
		return NULL;
	*file = (struct timeline_file){
		.number = ++timeline->numbers,
		.first = timeline->end,
		.last = timeline->end,
	};
	table_insert(&timeline->files, &file->link, id);
	return file;
}

static void expire(struct timeline *timeline, const struct timeline_access *access)
{
	if (!access->is_last)
		return;
	assert(access->file->last < timeline_start(timeline));
	table_remove(&timeline->files, &access->file->link);
	free(access->file);
}

void timeline_add(struct timeline *timeline, int64_t time, uint64_t id, uint64_t size)
{
	struct timeline_file *file = find_file(timeline, id) ?: add_file(timeline, id);
	uint64_t position = timeline->end;

	if (!file)
		return;
	timeline->ring[file->last % SLOTS].is_last = false;
	timeline->ring[position % SLOTS] = (struct timeline_access){
		.time = time,
		.number = file->number,
		.file = file,
		.gap = position - file->last,
		.is_last = true,
	};
	file->last = position;
	file->size = size;
	timeline->end++;
	if (position >= TIMELINE_LENGTH)
		expire(timeline, &timeline->ring[(position - TIMELINE_LENGTH) % SLOTS]);
}

uint64_t timeline_start(const struct timeline *timeline)
{
	return timeline->end - MIN(timeline->end, TIMELINE_LENGTH);
}

uint64_t timeline_end(const struct timeline *timeline)
{
	return timeline->end;
}

const struct timeline_access *timeline_at(const struct timeline *timeline, uint64_t position)
{
	if (timeline->end - position > SLOTS)
		position = timeline->end - SLOTS;
	return &timeline->ring[position % SLOTS];
}

const struct timeline_file *timeline_find(const struct timeline *timeline, uint64_t id)
{
	return find_file(timeline, id);
}
