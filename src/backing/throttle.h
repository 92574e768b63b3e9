/*
 * The bandwidth limits. A transfer moves in pieces, and each piece waits for its turn on the
 * caller's thread, before it becomes a call. So the wait takes no worker, and backing.timeout does
 * not run meanwhile.
 */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

#include <larder/backing/priority.h>
#include <larder/base/list.h>

struct backing_file;

/* The limit of one direction. The backing's lock guards every write to it. */
struct throttle {
	atomic_uint_least64_t rate; /* bytes a second; 0 for no limit */
	struct list waiters;	    /* the first one keeps the time for all */
	/*
	 * When the next piece of each priority may start. A piece delays its own priority and the
	 * lower ones, so those get only what the higher ones leave.
	 */
	int64_t next_turn[BACKING_UNWANTED];
	uint64_t sequence; /* numbers the transfers and the turns */
};

/* One read or write, through all of its pieces. */
struct transfer {
	struct throttle *throttle;
	struct backing_file *file;
	bool indivisible; /* the transfer must be a single piece */
	uint64_t ticket;  /* its place in the queue; 0 before the first piece */
};

void throttle_init(struct throttle *throttle, uint64_t rate);
/* Call with the lock held. */
void throttle_set_rate(struct throttle *throttle, uint64_t rate);

/*
 * Waits until some of the next `count` bytes may move, and returns how many: all, or a multiple of
 * BACKING_ALIGNMENT. Fails with -EINTR, or with -EHOSTDOWN in a shutdown. Call without the lock.
 */
ssize_t throttle_await_turn(struct transfer *transfer, size_t count);
