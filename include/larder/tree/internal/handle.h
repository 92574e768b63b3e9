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
	bool through;  /* its changes are never deferred */
	bool flushed;  /* a client has closed it since its last write, so a release may be coming */
	bool last_try; /* the kernel will not look the name up again if this open gets ESTALE */
	bool opened_live; /* the last try found a change, and went on live */
};
