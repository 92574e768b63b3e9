/*
 * The layout of the state that one serving process leaves to the next. Two releases share it during
 * an upgrade, so any change to a field or to the meaning of a value needs a new TAKEOVER_VERSION.
 * Only a `spare` word may come into use without one, if 0 in it is harmless.
 */
#pragma once

#include <limits.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/stat.h>

#define TAKEOVER_VERSION 1

struct saved_mount {
	/* These two stay first in every version. */
	uint32_t version;
	uint32_t word_size; /* of the architecture, in bytes */

	atomic_bool incomplete; /* something could not be saved */
	/* The last process left with no change under way, so the records are true as they stand. */
	atomic_bool orderly;
	/* A process has given out ids that are in no database, so its successors must use none. */
	atomic_bool lacks_database;
	atomic_bool exported;	     /* file handles are in use */
	_Atomic uint64_t highest_id; /* that the kernel has been told of */

	/* Constant once the mount is ready. */
	bool wanted_passthrough; /* in the answer to INIT */
	uint32_t init_length;
	uint64_t init[32]; /* the kernel's INIT request */
	char backing_type[64], backing_source[PATH_MAX], backing_point[PATH_MAX];

	_Atomic uint32_t metrics_port; /* on which the last process listened, or 0 */
	uint64_t spare[32];
};

/* The number of a descriptor. Successive processes use the two columns in turn. */
struct saved_descriptor {
	_Atomic int32_t columns[2];
	_Atomic int32_t late_error; /* of a writer, as in struct descriptor */
};

/* How each record begins. */
struct saved_head {
	_Atomic uint64_t key; /* 0 unless the record counts */
	uint32_t index, uses;
	_Atomic uint32_t next_free; /* an index plus 1; means nothing to a successor */
};

/* An open file or directory. Its key is the kernel's `fh`. */
struct saved_handle {
	struct saved_head head;
	uint64_t nodeid;
	uint64_t request;	   /* the `unique` of the request that opened it */
	uint64_t serial;	   /* of the copy that is passed through */
	uint32_t backing_id;	   /* under which that copy is registered with the kernel, or 0 */
	int32_t flags;		   /* as for open() */
	uint32_t uid, gid, thread; /* of the opener */
	bool is_directory;
	bool has_mode;	     /* it counts in its inode's I/O mode, which `backing_id` tells */
	bool caches_listing; /* the kernel reads the directory through its own cache */
	struct saved_descriptor writer;
	uint64_t spare[2];
	uint64_t object; /* what serves the open in this process; means nothing to a successor */
};

struct saved_node_state {
	struct stat attributes;
	uint32_t flags, entries, generation; /* as in struct meta_node */
	uint8_t standing, mode;		     /* of enum standing and enum content_mode */
	bool edited, restamping;	     /* our own changes may have moved the version */
	bool has_content;
	bool becoming_pending;	  /* write-back's overlay may hold the file by now */
	uint64_t complete_serial; /* of a complete copy that has left the cache, or 0 */
	uint64_t pending_id;	  /* of the file in write-back's overlay, or 0 */
	uint64_t pending_file_id; /* names that file's bytes */
	uint64_t spare[2];
};

/* A node that its record in the database does not suffice for. Its key is the nodeid. */
struct saved_node {
	struct saved_head head;
	_Atomic uint64_t lookups;
	struct saved_descriptor reader;
	/* A new state is written beside the current one, which a kill would leave torn. */
	_Atomic uint32_t current;
	struct saved_node_state states[2];
};

/* A buffer into which the kernel copies requests. It keeps the last one. */
struct saved_request {
	_Atomic uint64_t begun; /* the `unique` of the last change that was begun from the buffer */
	uint64_t suspect; /* the `unique` of the last request that was unanswered at a fault */
	uint32_t faults;  /* at how many it was */
	_Alignas(64) char bytes[];
};
