/* Handles: the opens of regular files by clients. */
#pragma once

#include "content.h"

struct handle {
	struct content *content;  /* constant, and held */
	struct list link;	  /* in content->handles */
	struct descriptor writer; /* unused if its access is O_RDONLY */
	/* Of a cold file: the bytes left to read before the observer is told. Needs no lock. */
	atomic_int_least64_t unread;
	bool cold;     /* at the open, the file was missing or only prefetched */
	bool hit;      /* at the open, the copy was complete; constant from then on */
	bool last_try; /* the kernel will not look the name up again if this open gets ESTALE */
};

/* Makes a handle that holds `content`. `flags` are those of open(). NULL without memory. */
struct handle *handle_new(struct content *content, int flags);
/* Flushes the handle's writes and frees it. Waits. */
void handle_free(struct handle *handle);
/*
 * Chooses the copy's partition by path and user. Call this once the file has its name, and before
 * any of it is cached.
 */
void content_assign_partition(const struct content *content, uid_t user);
