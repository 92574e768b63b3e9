/* Verifies copies when that is due, and removes what is damaged. */
#include "verify.h"

#include <larder/base/syscall.h>

#include "checksums.h"
#include "extents.h"
#include "store.h"

static bool is_due(const struct store *store, uint64_t verified)
{
	if (store->config.cache.verify == CONFIG_VERIFY_ALWAYS)
		return verified < meta_first_id_of_mount(store->meta);
	return verified < meta_first_id_since_crash(store->meta);
}

static bool extent_is_due(const struct copy *copy, uint64_t number)
{
	const struct extent *extent = map_extent(&copy->map, number);

	return extent && is_due(copy->store, extent->verified);
}

/* The reader of a complete copy may be the kernel, or may have no other way to the file. */
static bool is_verified_as_a_whole(const struct copy *copy)
{
	return !copy->divided || copy_is_complete(copy);
}

bool verify_is_due_at_open(const struct copy *copy)
{
	assert_locked(&copy->store->lock);
	return is_due(copy->store,
		      is_verified_as_a_whole(copy) ? copy->all_verified : copy->record.verified);
}

/* Fails only for want of descriptors or memory, which says nothing about the copy. */
static int verify_extent(struct copy *copy, uint64_t number)
{
	if (!extent_is_due(copy, number))
		return 0;

	int error = checksums_verify_extent(copy, number);
	struct extent *extent = map_extent(&copy->map, number);

	if (!extent || is_local_shortage(error))
		return extent ? error : 0;
	if (!error) {
		extent->verified = meta_first_id_of_mount(copy->store->meta);
		map_mark_changed(&copy->map, extent);
		copy->unsaved = true;
	} else if (error == -EUCLEAN && copy->divided) {
		store_warn(copy->store, "verifying", error);
		extents_post_sizes(copy, extent_first_chunk(number),
				   extent_first_chunk(number + 1));
		extents_remove(copy, number);
	} else {
		copy_note_damage(copy, "verifying", error);
	}
	return 0;
}

static int verify_all_extents(struct copy *copy)
{
	const struct extent *extent;
	int error = 0;

	for (uint64_t number = 0; !error && (extent = map_next_extent(&copy->map, number));
	     number++) {
		number = extent->number;
		error = verify_extent(copy, number);
	}
	return error;
}

/* After a want of descriptors or memory, the next open tries again. */
static void verify(struct copy *copy)
{
	uint64_t now = meta_first_id_of_mount(copy->store->meta);
	bool whole = is_verified_as_a_whole(copy);
	int error = whole ? verify_all_extents(copy) : 0;

	if (!error)
		error = checksums_verify_holes(copy);
	copy->unverified = is_local_shortage(error);
	/* An edit would give new checksums to bytes that were never verified. */
	if (copy->unverified && !copy->editing)
		return;
	if (error)
		copy_note_damage(copy, "verifying", error);
	copy->record.verified = now;
	if (whole)
		copy->all_verified = now;
	copy->unsaved = true;
	copy_save(copy);
}

void verify_at_open(struct copy *copy)
{
	struct store *store = copy->store;

	lock_acquire(&copy->io);
	lock_acquire(&store->lock);
	if (verify_is_due_at_open(copy))
		verify(copy);
	lock_release(&store->lock);
	lock_release(&copy->io);
}

static int lock_and_verify_extent(struct copy *copy, uint64_t number)
{
	lock_release(&copy->store->lock);
	lock_acquire(&copy->io);
	lock_acquire(&copy->store->lock);

	int error = verify_extent(copy, number);

	copy_checkpoint(copy);
	lock_release(&copy->io);
	return error;
}

bool verify_for_read(struct copy *copy, uint64_t offset, size_t count)
{
	assert_locked(&copy->store->lock);
	if (copy->unverified || !is_due(copy->store, copy->all_verified))
		return !copy->unverified;
	for (uint64_t number = offset / EXTENT_SIZE; number * EXTENT_SIZE < offset + count;
	     number++)
		if (extent_is_due(copy, number) && lock_and_verify_extent(copy, number) < 0)
			return false;
	return true;
}

void verify_for_edit(struct copy *copy, uint64_t offset)
{
	assert_locked(&copy->io);
	assert_locked(&copy->store->lock);
	if (verify_extent(copy, offset / EXTENT_SIZE) < 0)
		copy_reset(copy);
}
