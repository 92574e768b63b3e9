/*
 * Clients that come by file handle. After ESTALE, a client that came by a path looks the name up
 * again and gets the file's new node. One that came by a handle has no name, so its nodeid must be
 * led to the new node instead.
 *
 * The kernel does not say which kind a client is. open_by_handle_at() shows itself by trying the
 * same nodeid again. The NFS server does not try again, and is known by being a kernel thread.
 */
#include "private.h"

#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

/* In another pid namespace any process may have kthreadd's number, so the command line decides. */
static bool is_kernel_thread(pid_t thread)
{
	char path[32], byte;

	if (client_parent(thread) != KTHREADD)
		return false;
	(void)snprintf(path, sizeof(path), "/proc/%d/cmdline", thread);

	int fd = open(path, O_RDONLY | O_CLOEXEC);
	bool empty = fd >= 0 && read(fd, &byte, 1) == 0;

	if (fd >= 0)
		close(fd);
	return empty;
}

void client_note_open(fuse_req_t request, const struct opening *opening)
{
	struct session *session = fuse_req_userdata(request);

	if (opening->parent != KTHREADD || session->exported ||
	    !is_kernel_thread((pid_t)opening->thread))
		return;
	session->exported = true;
	export_begin(session->tree);
}

bool client_came_by_handle(fuse_req_t request, fuse_ino_t number)
{
	pid_t thread = fuse_req_ctx(request)->pid;

	return export_was_refused(tree_of(request), number, thread) || is_kernel_thread(thread);
}

bool client_reconnect(fuse_req_t request, fuse_ino_t number)
{
	const struct fuse_ctx *caller = fuse_req_ctx(request);
	struct tree *tree = tree_of(request);
	bool reconnected = false, refused = false;

	/*
	 * Only root's second try counts. Anyone can try again through /proc, and the kernel may
	 * have judged that try by the old version's mode and owner.
	 */
	if (client_came_by_handle(request, number))
		reconnected = export_reconnect(tree, number) == 0;
	else if (caller->uid == 0)
		refused = export_note_refusal(tree, number, caller->pid);
	if (reconnected || refused)
		reply_expire_attributes(request, number);
	return reconnected;
}
