/* The state of the name reclaimer (<larder/ops/reclaimer.h>). */
#pragma once

#include <stdatomic.h>

#include "node.h"

#define MAX_PURGES 65536

struct reclaimer {
	pthread_t thread;
	pthread_cond_t wake;
	atomic_bool stopping;
	uint64_t *purges; /* directories that are gone, and whose entries are still recorded */
	size_t purge_count;
	unsigned inhibitors; /* callers of reclaimer_inhibit() */
};

/* Queues the deletion of the entries of a directory that is gone. */
void reclaimer_purge(struct tree *tree, uint64_t directory);
