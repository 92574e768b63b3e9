/*
 * Tells the request log of the request that the calling worker serves. While nobody listens,
 * logging_begin() makes one atomic load, and the other calls look only at the worker's own state.
 */
#pragma once

#include <stddef.h>
#include <sys/uio.h>

struct fuse_in_header;
struct tree;

/* Call this with no lock held. `request` must stay as it is until logging_end(). */
void logging_begin(struct tree *tree, const struct fuse_in_header *request);
/* Call this after the reply. */
void logging_end(void);

/*
 * Call this now and then during a long wait, so that a listener who comes later hears of the
 * request too. Any lock may be held.
 */
void logging_note_wait(void);
/* Notes why the open is not served from the cache. `reason` is static. */
void logging_note_miss(const char *reason);
/* Notes the outcome that a message to the kernel gives, unless that message is a notice. */
void logging_note_reply(const struct iovec *parts, int count);
