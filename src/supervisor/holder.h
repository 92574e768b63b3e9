/*
 * The holder: an idle process that shares a serving process's table of descriptors, so that the
 * table outlives a crash. The successor fetches from it the files that are open on the backing
 * mount, some of which have no name any more.
 *
 * Sending each descriptor away as it is opened would cost every miss a message. It would also add a
 * close, which on a network filesystem is a flush, and can hang.
 */
#pragma once

#include <stddef.h>
#include <sys/types.h>

/*
 * Starts a holder for the calling process, which must have one thread. The holder is a child of the
 * caller's parent. It listens on `channel`, which the caller must leave alone, and exits once the
 * other end is closed. Returns its pid.
 */
int holder_start(int channel);

/* These two are for a holder whose serving process has ended. */

/* As takeover_fetcher, for up to MAX_PACKET_FILES descriptors. */
void holder_fetch(int channel, int *numbers, size_t count);
/*
 * Ends the holder. Returns once it has closed all but regular files, and those too if they are on
 * `local_device`. Any other may be on a mount that hangs.
 */
void holder_dismiss(int channel, dev_t local_device);
