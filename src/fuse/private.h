/* What the files of the fuse module share. session.h has the overview. */
#pragma once

#include "state.h"

/* The parent of all kernel threads. */
#define KTHREADD 2
/* The kernel is told to keep a name or attributes for no more seconds than this. */
#define LONGEST_TIMEOUT 1e9

struct fuse_in_header;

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
#define on_node_once(request, number, function, ...)                                               \
	({                                                                                         \
		struct node *node_ = tree_hold(tree_of(request), number);                          \
		__auto_type value_ = node_ ? function(node_, __VA_ARGS__) : -ESTALE;               \
		if (node_)                                                                         \
			node_release(node_);                                                       \
		value_;                                                                            \
	})

/* As on_node_once(), but calls again if a client that came by a file handle would get ESTALE. */
#define on_node(request, number, ...)                                                              \
	({                                                                                         \
		__auto_type result_ = on_node_once(request, number, __VA_ARGS__);                  \
		if (result_ == -ESTALE && client_reconnect(request, number))                       \
			result_ = on_node_once(request, number, __VA_ARGS__);                      \
		result_;                                                                           \
	})

/* reply.c */
/* As writev(), but a reply that the kernel refuses is followed by EIO, so that no client hangs. */
ssize_t reply_send(int device, const struct iovec *parts, int count);
/* Answers without libfuse. Returns whether the kernel has taken the answer. */
bool reply_raw(const struct session *session, const struct fuse_in_header *request, int error,
	       void *body, size_t size);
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
/* Whether the client has CAP_FSETID. */
bool client_may_keep_set_id(fuse_req_t request);
/* Whether the kernel has flagged the calling thread's request as one that clears set-id bits. */
bool client_must_clear_set_id(void);
/* Whether the client is in `group` or has CAP_FSETID. */
bool client_may_keep_setgid(fuse_req_t request, gid_t group);
/*
 * Until client_end(), the calling thread's waits end if the request's client gives up, and its
 * calls on the backing mount may be made in that client's name.
 */
void client_begin(struct tree *tree, const struct fuse_in_header *request);
void client_end(void);

/* export.c */
/* Tells the tree if this open is the NFS server's. */
void client_note_open(fuse_req_t request, const struct opening *opening);
/* Whether the client reached the inode by a file handle, and so cannot look its name up again. */
bool client_came_by_handle(fuse_req_t request, fuse_ino_t number);
/* Call this after ESTALE. Returns whether the nodeid now leads to its file again. */
bool client_reconnect(fuse_req_t request, fuse_ino_t number);

/* set_id.c */
struct attribute_change {
	struct stat values;
	unsigned which; /* as for node_setattr() */
};

/* As node_setattr(), but also clears the set-id bits that the change costs the file. */
int set_id_setattr(struct node *node, fuse_req_t request, struct handle *handle,
		   struct attribute_change change, struct node_info *info);
/* Each clears the set-id bits that its operation costs the file. */
int set_id_before_write(fuse_req_t request, fuse_ino_t number, struct handle *handle);
int set_id_before_fallocate(fuse_req_t request, fuse_ino_t number, struct handle *handle);

/* directories.c: notes a lookup, from which a listing may learn that its client wants nodes. */
void directories_note_lookup(fuse_req_t request, fuse_ino_t parent);

/* respelling.c: whether the client is renaming a file to `name` from another spelling of it. */
bool client_is_respelling(pid_t thread, const char *name);

/* hits.c: returns whether it has answered. */
bool hits_serve(struct session *session, const struct fuse_in_header *request);

/* The table's entry, if the open is one that the table has answered. Accepts NULL. */
struct hit *hits_entry_of(const struct saved_handle *saved);

/* handles.c */
/* A record for an open, to be published or freed. NULL without memory. */
struct saved_handle *handles_reserve(struct session *session, const struct fuse_in_header *request,
				     int flags);
/* Takes `object`, and returns the `fh` for the kernel. */
uint64_t handles_publish(struct saved_handle *saved, uintptr_t object);
void handles_close(struct session *session, struct saved_handle *saved);
/* Closes what a predecessor has opened for a request that it did not answer. */
void handles_undo(struct session *session, const struct fuse_in_header *request);
/* The open that the request names, or NULL. */
struct saved_handle *handles_find(const struct session *session,
				  const struct fuse_in_header *request);
/* Returns true if it has answered, or else readies opened_by(). May wait. */
bool handles_serve(struct session *session, const struct fuse_in_header *request);
/* The struct handle or struct listing of the calling worker's request; NULL without `file`. */
void *opened_by(const struct fuse_file_info *file);

/* gate.c: a request is served, and gate_leave() called, only if gate_enter() is true. */
bool gate_enter(struct session *session, struct saved_request *buffer);
void gate_leave(struct session *session, const struct fuse_in_header *request);

/* loop.c */
/* The calling worker's request. */
const struct fuse_in_header *loop_request(void);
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
void notifier_drop_name(struct session *session, fuse_ino_t parent, const char *name);
/* Waits until the kernel has heard of the changes found so far, or for `patience`. */
void notifier_drain(struct notifier *notifier, int64_t patience);
/* Has listings_expire() called by `deadline`. */
void notifier_expire_by(struct notifier *notifier, int64_t deadline);
/* Call this while requests are still being served: the kernel may need them to act on a notice. */
void notifier_stop(struct session *session);

/* passthrough.c */
/* Takes `device`. */
int passthrough_init(struct session *session, int device);
/* Goes through the predecessor's INIT again, and takes over its I/O modes. */
int passthrough_resume(struct session *session);
void passthrough_finish(struct session *session);
/* Chooses the I/O mode for the calling thread's next reply, which is to this open. */
int passthrough_open(struct session *session, struct saved_handle *saved,
		     const struct opening *opening);
/* Ends an open that has a mode, and takes its handle, which may be NULL. */
void passthrough_close(struct session *session, fuse_ino_t number, struct handle *handle);

/* read_ahead.c */
void read_ahead_start(struct read_ahead *read_ahead, const char *mountpoint);
/* Sets how far the kernel will read ahead in a file. Call it just before the reply to the open. */
void read_ahead_choose(struct read_ahead *read_ahead, const struct opening *opening);

/* mappings.c */
int mappings_start(struct passthrough *passthrough);
/* Closes the handles that are still kept. Also follows a start that failed or was never made. */
void mappings_stop(struct passthrough *passthrough);
/* Takes the last handle of a copy that was passed through, and closes it once none maps the copy.
 */
void mappings_close(struct passthrough *passthrough, struct handle *handle, fuse_ino_t number,
		    uint64_t serial);

/* Each file fills in its share of the operations. */
void operations_add_names(struct fuse_lowlevel_ops *operations);
void operations_add_attributes(struct fuse_lowlevel_ops *operations);
void operations_add_files(struct fuse_lowlevel_ops *operations);
void operations_add_directories(struct fuse_lowlevel_ops *operations);
void operations_add_xattrs(struct fuse_lowlevel_ops *operations);
