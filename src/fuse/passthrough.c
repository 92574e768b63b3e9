/*
 * Kernel passthrough: reads of a complete copy go straight to its file. libfuse 3.14 has no API for
 * it, nor for FUSE_HANDLE_KILLPRIV_V2, and forgets to ask for parallel lookups. So two replies are
 * amended on their way out.
 *
 * It is for read-only mounts alone. All opens of an inode share one I/O mode, so on a writable
 * mount a shared mapping could change the copy without a word to us.
 */
#include "private.h"

#include <linux/fuse.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

/* Linux 6.9, protocol 7.40. */
#define INIT2_PASSTHROUGH (1U << (37 - 32))
#define OPEN_PASSTHROUGH  (1U << 7)

struct backing_map {
	int32_t fd;
	uint32_t flags;
	uint64_t padding;
};

#define IOCTL_BACKING_OPEN  _IOW(229, 1, struct backing_map)
#define IOCTL_BACKING_CLOSE _IOW(229, 2, uint32_t)

/* Where the fields that older headers lack lie, in 32-bit words. */
#define INIT_IN_FLAGS2		 4
#define INIT_OUT_FLAGS2		 8
#define INIT_OUT_MAX_STACK_DEPTH 9
#define OPEN_OUT_BACKING_ID	 3

/* Below this, registering the file costs more than reading it through the page cache. */
#define SMALLEST_FILE MIB

/* The I/O mode of a node that is open. The kernel fails an open that asks for the other one. */
struct mode {
	struct table_link link;
	unsigned opens;
	uint32_t backing_id; /* 0: the page cache */
	uint64_t serial;     /* of the copy that is registered */
};

static __thread struct {
	uint32_t offered, offered2; /* by the kernel in INIT */
	bool init;
	uint32_t backing_id, open_flags;
} amendment;

static void note_init(const struct fuse_in_header *header)
{
	const struct fuse_init_in *init = (const void *)(header + 1);

	amendment.init = true;
	amendment.offered = init->flags;
	amendment.offered2 =
		init->flags & FUSE_INIT_EXT ? ((const uint32_t *)init)[INIT_IN_FLAGS2] : 0;
}

static ssize_t read_request(int fd, void *buffer, size_t size, void *context)
{
	const struct fuse_in_header *header = buffer;
	ssize_t length = read(fd, buffer, MIN(size, takeover_request_room()));

	if (length < (ssize_t)sizeof(*header) || header->opcode != FUSE_INIT)
		return length;

	struct saved_mount *mount = takeover_mount(((struct session *)context)->takeover);

	mount->init_length = MIN((size_t)length, sizeof(mount->init));
	memcpy(mount->init, buffer, mount->init_length);
	note_init(header);
	return length;
}

static void amend_init(struct session *session, uint32_t *words)
{
	((struct fuse_init_out *)words)->flags |=
		amendment.offered & (FUSE_PARALLEL_DIROPS | FUSE_HANDLE_KILLPRIV_V2);
	if (!session->passthrough.wanted || !(amendment.offered2 & INIT2_PASSTHROUGH))
		return;
	words[INIT_OUT_FLAGS2] |= INIT2_PASSTHROUGH;
	words[INIT_OUT_MAX_STACK_DEPTH] = 1;
	session->passthrough.enabled = true;
}

static void amend_open(uint32_t *words)
{
	((struct fuse_open_out *)words)->open_flags =
		OPEN_PASSTHROUGH | FOPEN_NOFLUSH | amendment.open_flags;
	words[OPEN_OUT_BACKING_ID] = amendment.backing_id;
}

static ssize_t write_reply(int fd, struct iovec *parts, int count, void *context)
{
	if (count == 2 && amendment.init && parts[1].iov_len >= sizeof(struct fuse_init_out))
		amend_init(context, parts[1].iov_base);
	if (count == 2 && amendment.backing_id)
		amend_open(parts[1].iov_base);
	amendment.init = false;
	amendment.backing_id = 0;
	return reply_send(fd, parts, count);
}

int passthrough_init(struct session *session, int device)
{
	const struct fuse_custom_io io = { .read = read_request, .writev = write_reply };
	int error = fuse_session_custom_io(session->fuse, &io, device);

	if (error)
		close(device);
	else
		error = table_init(&session->passthrough.modes);
	if (!error && session->passthrough.wanted)
		error = mappings_start(&session->passthrough);
	return error;
}

static void free_mode(struct table_link *link, void *context)
{
	free(container_of(link, struct mode, link));
}

void passthrough_finish(struct session *session)
{
	struct table *modes = &session->passthrough.modes;

	mappings_stop(&session->passthrough);
	if (modes->buckets)
		table_visit(modes, free_mode, NULL);
	table_finish(modes);
}

/* 0 if it cannot be done: without CAP_SYS_ADMIN, or with the cache on a stacked filesystem. */
static uint32_t register_copy(struct session *session, const struct opening *opening)
{
	if (!opening->hit || opening->size < SMALLEST_FILE || session->passthrough.refused)
		return 0;

	struct backing_map map = { .fd = handle_open_copy(opening->handle) };

	if (map.fd < 0)
		return 0;

	int id = ioctl(fuse_session_fd(session->fuse), IOCTL_BACKING_OPEN, &map);

	if (id < 0 && (errno == EPERM || errno == ELOOP))
		session->passthrough.refused = true;
	close(map.fd);
	return MAX(id, 0);
}

static void unregister(struct session *session, uint32_t id)
{
	if (id)
		ioctl(fuse_session_fd(session->fuse), IOCTL_BACKING_CLOSE, &id);
}

static struct mode *find_mode(const struct passthrough *passthrough, fuse_ino_t number)
{
	struct table_link *link = table_find(&passthrough->modes, number);

	return link ? container_of(link, struct mode, link) : NULL;
}

static struct mode *add_mode(struct passthrough *passthrough, fuse_ino_t number,
			     uint32_t backing_id, uint64_t serial)
{
	struct mode *mode = malloc(sizeof(*mode));

	if (!mode)
		return NULL;
	*mode = (struct mode){ .backing_id = backing_id, .serial = serial };
	table_insert(&passthrough->modes, &mode->link, number);
	return mode;
}

/*
 * Direct I/O brings the reads back to us. That is needed if the registered file has been thrown
 * away since, and for O_DIRECT, which the cache's filesystem would refuse for a read that is
 * unaligned.
 */
static void join_mode(struct passthrough *passthrough, struct mode *mode,
		      const struct opening *opening, struct saved_handle *saved)
{
	bool direct = mode->serial != opening->serial || (opening->flags & O_DIRECT);

	mode->opens++;
	saved->has_mode = true;
	saved->backing_id = mode->backing_id;
	saved->serial = mode->serial;
	amendment.backing_id = mode->backing_id;
	amendment.open_flags = direct ? FOPEN_DIRECT_IO : 0;
	passthrough->opens += mode->backing_id && !amendment.open_flags;
}

static int resume_mode(struct passthrough *passthrough, const struct saved_handle *saved)
{
	lock_acquire(&passthrough->lock);
	struct mode *mode = find_mode(passthrough, saved->nodeid);

	if (!mode)
		mode = add_mode(passthrough, saved->nodeid, saved->backing_id, saved->serial);
	if (mode)
		mode->opens++;
	lock_release(&passthrough->lock);
	return mode ? 0 : -ENOMEM;
}

/* libfuse serves nothing before an INIT. The kernel ignores the second answer to it. */
int passthrough_resume(struct session *session)
{
	struct saved_mount *mount = takeover_mount(session->takeover);
	const struct fuse_buf init = { .size = mount->init_length, .mem = mount->init };
	const struct saved_handle *saved = NULL;
	int error = 0;

	note_init(init.mem);
	fuse_session_process_buf(session->fuse, &init);
	while (!error && (saved = takeover_next_handle(session->takeover, saved)))
		if (saved->has_mode)
			error = resume_mode(&session->passthrough, saved);
	return error;
}

int passthrough_open(struct session *session, struct saved_handle *saved,
		     const struct opening *opening)
{
	struct passthrough *passthrough = &session->passthrough;
	fuse_ino_t number = saved->nodeid;

	if (!passthrough->enabled)
		return 0;

	uint32_t id = register_copy(session, opening);

	lock_acquire(&passthrough->lock);
	struct mode *mode = find_mode(passthrough, number);

	if (!mode && (mode = add_mode(passthrough, number, id, opening->serial)))
		id = 0;
	if (mode)
		join_mode(passthrough, mode, opening, saved);
	lock_release(&passthrough->lock);

	unregister(session, id);
	return mode ? 0 : -ENOMEM;
}

void passthrough_close(struct session *session, fuse_ino_t number, struct handle *handle)
{
	struct passthrough *passthrough = &session->passthrough;
	uint32_t id = 0;
	uint64_t serial = 0;

	lock_acquire(&passthrough->lock);
	struct mode *mode = find_mode(passthrough, number);

	if (mode && --mode->opens == 0) {
		id = mode->backing_id;
		serial = mode->serial;
		table_remove(&passthrough->modes, &mode->link);
		free(mode);
	}
	lock_release(&passthrough->lock);
	unregister(session, id);
	if (handle && id)
		mappings_close(passthrough, handle, number, serial);
	else if (handle)
		handle_close(handle);
}
