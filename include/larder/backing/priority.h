/* Who goes first when transfers wait for backing.read_limit or backing.write_limit. */
#pragma once

enum backing_priority {
	BACKING_REQUEST,    /* a client waits for the bytes */
	BACKING_READ_AHEAD, /* a client is about to ask for the bytes */
	BACKING_JOB,	    /* `warm`, `pin`, and any other background work by default */
	BACKING_GUESS,	    /* prefetching and background fills */
	BACKING_UNWANTED    /* the transfer fails with -EINTR rather than wait for a limit */
};

/*
 * Gives the calling thread's later reads and writes the priority in `*priority`, which another
 * thread may change while they wait. With NULL they have BACKING_REQUEST again, or BACKING_JOB
 * after backing_set_background().
 */
void backing_set_priority(const _Atomic enum backing_priority *priority);
