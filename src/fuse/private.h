/* What the files of the fuse module share. session.h has the overview. */
#pragma once

#define FUSE_USE_VERSION 312

#include <errno.h>
#include <fuse_lowlevel.h>
#include <pthread.h>
#include <stdatomic.h>

#include <larder/base/list.h>
#include <larder/base/lock.h>
#include <larder/base/table.h>
#include <larder/fuse/session.h>
#include <larder/ops/ops.h>

struct fuse_in_header;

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
	struct list workers;
	unsigned count;
	atomic_uint idle; /* workers that are waiting for a request */
	bool initialized, ended, stopping;
};

struct notifier {
	struct lock lock; /* guards all below */
	pthread_cond_t wake, drained;
	pthread_t thread;
	struct list notices;
	size_t count; /* queued notices, plus the one being sent */
	bool started, stopping;
};

struct passthrough {
	bool wanted;
	atomic_bool enabled, refused;
	atomic_uint_least64_t opens;
	struct lock lock;
	struct table modes; /* guarded by `lock` */
};

struct session {
	struct tree *tree;
	struct fuse_session *fuse;
	struct session_host host;
	bool check_permissions;
	struct loop loop;
	struct notifier notifier;
	struct passthrough passthrough;
};

static inline struct tree *tree_of(fuse_req_t request)
{
	return ((const struct session *)fuse_req_userdata(request))->tree;
}

static inline struct node *directory_of(fuse_req_t request, fuse_ino_t number)
{
	return tree_directory(tree_of(request), number);
}

/*
 * Holds the node with this nodeid, and calls `function` with the node and any further arguments.
 * Gives the function's value, or -ESTALE if there is no such node.
 */
#define on_node(request, number, function, ...)                                                    \
	({                                                                                         \
		struct node *node_ = tree_hold(tree_of(request), number);                          \
		__auto_type value_ = node_ ? function(node_, __VA_ARGS__) : -ESTALE;               \
		if (node_)                                                                         \
			node_release(node_);                                                       \
		value_;                                                                            \
	})

static inline void *opened_by(const struct fuse_file_info *file)
{
	/* NOLINTNEXTLINE(performance-no-int-to-ptr): the kernel hands our pointer back */
	return file ? (void *)(uintptr_t)file->fh : NULL;
}

/* reply.c */
void reply_status(fuse_req_t request, ssize_t error);
struct fuse_entry_param reply_describe(const struct node_info *info);
void reply_entry(fuse_req_t request, int error, const struct node_info *info);
void reply_attributes(fuse_req_t request, int error, const struct node_info *info);
/* Makes the kernel ask for the node's attributes before it next uses them. */
void reply_expire_attributes(fuse_req_t request, fuse_ino_t number);

/* client.c */
struct backing_creation client_creation(fuse_req_t request, mode_t mode);
/* The process that started the client, or 0. */
pid_t client_parent(pid_t thread);
struct tree_client client_of(fuse_req_t request);
/* Lets the waits of the calling thread end when that client is interrupted. 0 for none. */
void client_serve(pid_t thread);

/* loop.c */
int loop_start(struct session *session);
/* Waits until INIT has been answered. Returns -EPROTO if the connection ended first. */
int loop_await_init(struct session *session);
/* The calling worker's reply buffer, which the caller must not free. NULL without memory. */
char *loop_buffer(size_t size);
void loop_stop(struct session *session);

/* pace.c: a worker calls pace_note() before it serves a request, and pace_pause() afterwards. */
void pace_note(struct pace *pace, const struct fuse_in_header *request);
void pace_pause(struct session *session);

/* notify.c */
int notifier_start(struct session *session);
void notifier_try_pruning(struct session *session); /* after INIT */
/* Call this while requests are still being served: the kernel may need them to act on a notice. */
void notifier_stop(struct session *session);

/* passthrough.c */
int passthrough_init(struct session *session);
void passthrough_finish(struct session *session);
/* Chooses the I/O mode for the calling thread's next reply, which is to this open. */
int passthrough_open(struct session *session, fuse_ino_t number, const struct opening *opening);
void passthrough_release(struct session *session, fuse_ino_t number);

/* Each file fills in its share of the operations. */
void operations_add_names(struct fuse_lowlevel_ops *operations);
void operations_add_attributes(struct fuse_lowlevel_ops *operations);
void operations_add_files(struct fuse_lowlevel_ops *operations);
void operations_add_directories(struct fuse_lowlevel_ops *operations);
void operations_add_xattrs(struct fuse_lowlevel_ops *operations);
