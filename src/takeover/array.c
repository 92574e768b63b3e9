#include "array.h"

#include <errno.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include <larder/base/util.h>

static size_t segment_size(const struct array *array)
{
	return round_up(array->item_size << array->shift, getpagesize());
}

static size_t segment_count(const struct array *array)
{
	return array->length >> array->shift;
}

void array_init(struct array *array, int fd, size_t item_size, unsigned shift)
{
	array->fd = fd;
	array->item_size = item_size;
	array->shift = shift;
	array->is_private = false;
	array->length = 0;
}

void array_finish(struct array *array)
{
	for (size_t i = 0; i < segment_count(array); i++)
		munmap(array->segments[i], segment_size(array));
	if (array->fd >= 0)
		close(array->fd);
}

static int map_segment(struct array *array)
{
	size_t count = segment_count(array), size = segment_size(array);
	const int access = PROT_READ | PROT_WRITE;

	if (count == ARRAY_MAX_SEGMENTS)
		return -ENOMEM;

	char *segment =
		array->is_private
			? mmap(NULL, size, access, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)
			: mmap(NULL, size, access, MAP_SHARED, array->fd, (off_t)(count * size));

	if (segment == MAP_FAILED)
		return -ENOMEM;
	array->segments[count] = segment;
	array->length += 1UL << array->shift;
	return 0;
}

int array_load(struct array *array)
{
	struct stat file;
	int error = fstat(array->fd, &file) == 0 ? 0 : -errno;

	while (!error && segment_count(array) < file.st_size / segment_size(array))
		error = map_segment(array);
	return error;
}

int array_grow(struct array *array)
{
	size_t count = segment_count(array) + 1;

	if (count <= ARRAY_MAX_SEGMENTS && !array->is_private)
		array->is_private = ftruncate(array->fd, (off_t)(count * segment_size(array))) < 0;
	return map_segment(array);
}
