/*
 * Descriptors: files that are open on the backing mount. A parked descriptor has been closed to
 * save resources, and opens its file again when it is next used.
 */
#pragma once

#include <larder/backing/user.h>

#include "state.h"

struct descriptor {
	struct content *content;
	int access;			 /* O_RDONLY, O_WRONLY or O_RDWR */
	bool appends;			 /* the file is opened with O_APPEND */
	struct backing_file *file;	 /* NULL if never opened, or parked */
	struct list link;		 /* in tree->descriptors while there is a file */
	bool busy;			 /* being opened or parked */
	uint64_t writes, flushed_writes; /* counts of calls */
	int late_error; /* from the flush before parking; the client's next flush gets it */
	struct saved_descriptor *saved; /* where a writer's file is noted for a successor */
	struct backing_user opener;	/* see opener.h */
};

void descriptor_init(struct descriptor *descriptor, struct content *content, int access);
/* Gives an open file to a descriptor that has none, which takes over the reference. */
void descriptor_adopt(struct descriptor *descriptor, struct backing_file *file);
/*
 * Opens the file if need be; -ESTALE if the name now leads to another version. Unless `file` is
 * NULL, the caller gets a reference to put. Waits.
 */
int descriptor_use(struct descriptor *descriptor, struct backing_file **file);
/* Closes the file if that loses nothing: no writes are unflushed, and it can be opened again. */
void descriptor_park(struct descriptor *descriptor);
/* Closes the file, if there is one, without flushing it. */
void descriptor_close(struct descriptor *descriptor);
/* Closes the files of all the content's descriptors, none of which has unflushed writes. */
void descriptors_close_all(struct content *content);
/* Flushes the writes so far. After a failure the file's cached bytes are thrown away. Waits. */
int descriptor_flush(struct descriptor *descriptor);
/* Returns the descriptor's `late_error`, and makes it `error`. */
int descriptor_swap_error(struct descriptor *descriptor, int error);
/* Parks up to two descriptors if too many are open. Waits only with `may_flush`. */
void descriptors_trim(struct tree *tree, bool may_flush);
/*
 * An open descriptor of the node, or NULL. The first choice is one with unflushed writes, then any
 * other writer, then the reader.
 */
struct descriptor *descriptor_best(const struct node *node);
bool descriptors_are_unflushed(const struct node *node);
/* Opens what the node's handles will need once the file has no name. Waits. */
void descriptors_open_all(struct node *node);
