#include <larder/store/lack.h>

#include "copy.h"
#include "store.h"

static bool is_too_large(const struct copy *copy)
{
	const struct store *store = copy->store;
	uint64_t size = copy_size(copy);

	return size > store->config.cache.max_file_size || size > store->space.max_file_size ||
	       store_blocks(store, size - MIN(size, copy->expected_holes)) > copy_limit(copy);
}

struct copy_lack copy_lack(struct copy *copy)
{
	lock_acquire(&copy->store->lock);
	struct copy_lack lack = { .empty = !copy->present,
				  .too_large = is_too_large(copy),
				  .refused = copy->was_refused };
	lock_release(&copy->store->lock);
	return lack;
}
