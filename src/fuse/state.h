/* The structure of a session. session.h has the overview. */
#pragma once

#define FUSE_USE_VERSION 312

#include <errno.h>
#include <fcntl.h>
#include <fuse_lowlevel.h>
#include <pthread.h>
#include <stdatomic.h>

#include <larder/base/list.h>
#include <larder/base/lock.h>
#include <larder/base/syscall.h>
#include <larder/base/table.h>
#include <larder/fuse/session.h>
#include <larder/ops/hits.h>
#include <larder/ops/ops.h>
#include <larder/ops/poller.h>
#include <larder/takeover/takeover.h>

/* The state of pace.c. Every field is a hint: a race on one costs time, never correctness. */
struct pace {
	struct busy_poll {
		atomic_bool taken;	 /* a worker is polling; guards `skips` and `backoff` */
		unsigned skips, backoff; /* polls to skip now, and after the next vain one */
	} busy_poll;
	_Atomic uint32_t client; /* the thread that sent the last request */
	_Atomic uint64_t run;	 /* how many requests `client` has sent in a row */
	struct lock lock;	 /* for waits on `run_ended`, and changes of `parked` */
	pthread_cond_t run_ended;
	atomic_uint parked; /* parked workers, which also count as idle */
};

struct loop {
	struct pace pace;
	struct lock lock; /* guards all below */
	pthread_cond_t changed;
	struct list workers, spares; /* a spare has a buffer, but no thread */
	unsigned count;
	atomic_uint idle;    /* workers that are waiting for a request */
	atomic_bool leaving; /* no further request is to be read */
	bool initialized, ended, stopping;
};

enum change_kind {
	CHANGE_NONE,
	CHANGE_REPEATABLE,
	CHANGE_UNREPEATABLE,
	CHANGE_KINDS
};

/* The state of gate.c. */
struct gate {
	_Atomic enum {
		GATE_OPEN,
		GATE_CLOSING,
		GATE_CLOSED
	} state;
	atomic_uint running[CHANGE_KINDS];
	struct lock lock; /* for closing the gate, and for waits on `opened` */
	pthread_cond_t opened;
};

struct notifier {
	struct lock lock; /* guards all below */
	pthread_cond_t wake, drained;
	pthread_t thread;
	struct list notices;
	size_t count;	     /* queued notices, plus the one being sent */
	_Atomic int64_t due; /* when to call listings_expire(); may be read without the lock */
	bool started, stopping;
};

/* The state of mappings.c, which passthrough.lock guards. */
struct mappings {
	struct table by_serial;
	struct list queue; /* the mappings of `by_serial` again */
	int64_t due;	   /* when the next one is to be checked */
	pthread_cond_t wake;
	pthread_t thread;
	bool started, stopping;
};

struct passthrough {
	bool wanted;
	atomic_bool enabled, refused;
	struct poller *poller; /* NULL unless `enabled` */
	atomic_uint_least64_t opens;
	struct lock lock;
	struct table modes; /* guarded by `lock` */
	struct mappings mappings;
};

struct read_ahead {
	_Atomic dev_t device; /* the mount's; 0 if its read-ahead cannot be set */
	atomic_uint length;   /* in KiB */
};

struct session {
	struct tree *tree;
	struct takeover *takeover;
	struct fuse_session *fuse;
	struct session_host host;
	bool check_permissions;
	bool follows_fault;
	bool allows_only_root; /* beside the user who mounted */
	bool keeps_listings;   /* the kernel does so even where an OPENDIR's reply forbids it */
	struct hit_server *hit_server;
	atomic_bool exported;		    /* the NFS server has opened a file */
	_Atomic pid_t removed_capabilities; /* the client thread that last did so */
	struct loop loop;
	struct gate gate;
	struct notifier notifier;
	struct passthrough passthrough;
	struct read_ahead read_ahead;
};
