/*
 * What a serving process must know to take over a mount from its predecessor: which nodes the
 * kernel knows, which files are open, and which requests have been read.
 *
 * The state lies in shared memory, which the supervisor keeps alive. It is never written out in one
 * go. Each part is updated as the mount runs, so it is as good after a crash as after a restart.
 * records.h has the layout, and words.h the nodes that need no record.
 *
 * Invariants:
 * - A kill between any two instructions leaves the state usable. At worst it leaks an item.
 * - Whatever a reply tells the kernel is in the state before the reply is sent.
 * - A descriptor is taken out of the state before it is closed.
 * - If anything could not be saved, the state is marked incomplete, and nobody takes over from it.
 *
 * Functions are safe on any thread unless they say otherwise, and none waits.
 */
#pragma once

#include <larder/base/problem.h>
#include <larder/takeover/records.h>

/* The state consists of this many files. */
#define TAKEOVER_FILES 5

struct takeover;

/* Makes the empty state of a new mount. */
int takeover_create(struct takeover **takeover);
/*
 * Opens a predecessor's state, which may still be in use, and takes the `files`. Only
 * takeover_mount() may be read until takeover_load(). -EPROTO if the state is of another version.
 */
int takeover_open(const int files[TAKEOVER_FILES], struct takeover **takeover,
		  struct problem *problem);
/*
 * Replaces each of `count` descriptor numbers of the predecessor by a descriptor of this process on
 * the same open file, or by 0 if that is lost.
 */
typedef void takeover_fetcher(void *context, int *numbers, size_t count);
/*
 * Loads the state once the predecessor has ended, and fetches its descriptors. `column` is where
 * this process is to keep its numbers in a struct saved_descriptor. The predecessor's are in the
 * other column and stay, so that a further process can start over.
 */
int takeover_load(struct takeover *takeover, unsigned column, takeover_fetcher *fetch,
		  void *context, struct problem *problem);
/* Accepts NULL. */
void takeover_destroy(struct takeover *takeover);

/* Borrows one of the state's files. */
int takeover_file(const struct takeover *takeover, unsigned index);
struct saved_mount *takeover_mount(const struct takeover *takeover);

/* Descriptors. The number 0 stands for none. */

void takeover_set_descriptor(const struct takeover *takeover, struct saved_descriptor *saved,
			     int fd);
int takeover_descriptor(const struct takeover *takeover, const struct saved_descriptor *saved);

/* Handles */

/* Returns a blank record, which counts only after takeover_publish_handle(). NULL without memory.
 */
struct saved_handle *takeover_new_handle(struct takeover *takeover);
/* Returns the handle's key, which is never 0. */
uint64_t takeover_publish_handle(struct saved_handle *handle);
/* Returns NULL unless the handle is still open. */
struct saved_handle *takeover_find_handle(const struct takeover *takeover, uint64_t key);
/* Accepts NULL. */
void takeover_free_handle(struct takeover *takeover, struct saved_handle *handle);
/* Returns the published handle after `previous`, the first after NULL, and NULL after the last. */
struct saved_handle *takeover_next_handle(const struct takeover *takeover,
					  const struct saved_handle *previous);

/* Nodes */

/* Returns a blank record, which counts once it has a nodeid. NULL without memory. */
struct saved_node *takeover_new_node(struct takeover *takeover);
void takeover_free_node(struct takeover *takeover, struct saved_node *node);
/* As takeover_next_handle(). */
struct saved_node *takeover_next_node(const struct takeover *takeover,
				      const struct saved_node *previous);

/* Requests. One thread at a time. */

/* The most that a request may write, and the room that a struct saved_request has in all. */
size_t takeover_request_bytes(void);
size_t takeover_request_room(void);
/* How many request buffers have been made, by this process and its predecessors. */
size_t takeover_request_count(const struct takeover *takeover);
/* Returns a buffer, and makes it if `index` is takeover_request_count(). NULL without memory. */
struct saved_request *takeover_request(struct takeover *takeover, size_t index);
/* Gives most of an idle buffer's memory back to the system. */
void takeover_trim_request(struct saved_request *request);
