/* A running mount, as the daemon's files share it. */
#pragma once

#include <pthread.h>

#include <larder/base/lock.h>
#include <larder/daemon/daemon.h>
#include <larder/evictor/evictor.h>
#include <larder/fuse/session.h>
#include <larder/jobs/jobs.h>
#include <larder/prefetch/prefetch.h>
#include <larder/supervisor/supervision.h>
#include <larder/takeover/takeover.h>
#include <larder/writeback/writeback.h>

#include "mount_paths.h"

struct control_server;
struct MHD_Daemon;
struct reload_job;

struct daemon {
	const struct daemon_options *options;
	struct mount_paths paths;
	int signals;	   /* a signalfd */
	int ended;	   /* an eventfd: the kernel has ended the mount */
	int64_t started;   /* when the mount began, by clock_monotonic() */
	unsigned restarts; /* how often the serving process has been replaced since */
	bool is_successor, follows_fault;
	unsigned own_stops, passed_stops; /* signals to stop: direct, and from the supervisor */
	struct supervision *supervision;

	/* Made in this order, and destroyed in reverse, except that the exporter stops early. */
	struct takeover *takeover;
	struct cachedir *dir; /* NULL if its disk could not take one */
	struct backing *backing;
	struct tier *tier;	     /* NULL without tier.servers */
	struct writeback *writeback; /* NULL without write-back, unless changes are left to send */
	struct store *store;
	struct evictor *evictor;
	struct tree *tree;
	struct prefetch *prefetch;
	struct jobs *jobs;
	struct http *exporter;		 /* NULL without metrics.listen */
	bool exporter_waits;		 /* for a killed daemon to let go of the port */
	struct session *_Atomic session; /* its threads start before this is set */
	struct control_server *control;

	_Atomic int64_t unmount_gave_up; /* when `larder unmount` last failed to send, or 0 */

	struct lock reload_lock; /* guards the rest */
	struct config config;
	struct reload_job *stuck_reload;
};
