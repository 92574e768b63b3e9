/* What keeps an open copy from being complete. */
#pragma once

#include <stdbool.h>

struct copy;

struct copy_lack {
	bool empty;	/* none of the file is cached */
	bool too_large; /* for cache.max_file_size, the cache, or the file's partition */
	bool refused;	/* bytes that were fetched since the copy was opened found no room */
};

/* Safe on any thread, and quick. */
struct copy_lack copy_lack(struct copy *copy);
