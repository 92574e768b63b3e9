#include "records.h"

#include <larder/chunks/map_records.h>

#include "store.h"

static struct map_records records_of(struct copy *copy)
{
	return (struct map_records){ .meta = copy->store->meta,
				     .id = copy->id,
				     .block_size = copy->store->space.block_size,
				     .record = &copy->record,
				     .map = &copy->map,
				     .divided = copy->divided };
}

int records_read(struct copy *copy)
{
	struct map_records records = records_of(copy);
	int error = map_records_read(&records);

	if (error)
		return error;
	copy->divided = copy->record.extent_count;
	copy->all_verified = copy->record.verified;
	for (size_t i = 0; i < copy->map.count; i++)
		copy->all_verified = MIN(copy->all_verified, copy->map.extents[i]->verified);
	return 0;
}

int64_t records_extent_bytes(struct store *store, uint64_t id)
{
	assert_locked(&store->lock);
	return map_records_extent_bytes(store->meta, store->space.block_size, id);
}

int records_write(struct copy *copy, bool with_holes)
{
	struct map_records records = records_of(copy);
	struct meta_copy *record = &copy->record;

	assert_locked(&copy->store->lock);
	record->complete_sparse = copy_is_complete(copy) && record->bytes < copy_size(copy) &&
				  (with_holes || !copy->map.holes_changed);
	return map_records_write(&records, with_holes);
}

bool records_have_parts(const struct copy *copy)
{
	return copy->record.has_holes || copy->record.extent_count ||
	       !list_empty(&copy->map.removed);
}

int records_erase(struct copy *copy)
{
	struct map_records records = records_of(copy);

	assert_locked(&copy->store->lock);
	return map_records_erase(&records);
}
