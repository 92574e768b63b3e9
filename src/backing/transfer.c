/*
 * Moving a file's bytes. They move in pieces small enough to show progress within backing.timeout,
 * so that a slow link is not taken for a dead one. Under a bandwidth limit, a transfer is also
 * split into several calls.
 */
#include "private.h"

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

#define SMALLEST_PIECE (16 * KIB)
#define COMMON_SPEED   100e6
#define SEEK_TIME      (4 * MILLISECOND)
#define LARGEST_PIECE  MIB
#define BULK_PIECE     (256 * KIB) /* from here on, a read's time says more of speed than of delay */
/* The kernel cuts a larger read into FUSE requests that can overtake each other. */
#define ORDERED_PIECE (128 * KIB)

/* The piece that a link of `rate` bytes a second moves within the timeout. */
static size_t piece_for_rate(const struct backing *backing, uint64_t rate)
{
	uint64_t bytes =
		(uint64_t)MIN(backing->config.timeout / MILLISECOND, 1000000) * rate / 1000;

	return round_up(MIN(MAX(bytes, SMALLEST_PIECE), LARGEST_PIECE), SMALLEST_PIECE);
}

static size_t next_read_piece(struct backing *backing)
{
	lock_acquire(&backing->lock);
	if (!backing->read_piece)
		backing->read_piece = piece_for_rate(backing, 16 * KIB);

	size_t piece = backing->read_piece;

	lock_release(&backing->lock);
	return piece;
}

/* A `bulk` read is a piece of a transfer so long that its time shows the speed of the link. */
static void note_read(struct backing *backing, size_t count, int64_t start, bool bulk)
{
	int64_t now = clock_monotonic();

	lock_acquire(&backing->lock);
	size_t piece = backing->read_piece;

	if (now - start > backing->config.timeout / 3)
		backing->read_piece = round_up(MIN(piece, count + 1) / 2 + 1, SMALLEST_PIECE);
	else if (now - start < backing->config.timeout / 8)
		backing->read_piece = MAX(piece, MIN(2 * count, LARGEST_PIECE) & -SMALLEST_PIECE);

	/* A few reads that stall must not make an SSD pass for a disk that seeks. */
	backing->read_time += (MIN(now - start, 2 * SEEK_TIME) - backing->read_time) / 16;

	/* Reads overlap, so each is charged only the time since the one before it ended. */
	if (bulk) {
		double time = (double)(now - MAX(start, backing->last_bulk_end));

		backing->bulk_bytes = 0.98 * backing->bulk_bytes + (double)count;
		backing->bulk_time = 0.98 * backing->bulk_time + MAX(time, 0);
		backing->last_bulk_end = now;
	} else {
		backing->small_bytes = 0.98 * backing->small_bytes + (double)count;
		backing->small_time = 0.98 * backing->small_time + (double)(now - start);
	}
	lock_release(&backing->lock);
}

void transfer_note_open(struct backing *backing, int64_t duration)
{
	lock_acquire(&backing->lock);
	if (backing->open_time)
		backing->open_time += (duration - backing->open_time) / 16;
	else
		backing->open_time = duration;
	lock_release(&backing->lock);
}

struct backing_speed backing_speed(struct backing *backing)
{
	struct backing_speed speed = { 0 };

	lock_acquire(&backing->lock);
	speed.latency = backing->open_time;
	speed.is_local_ssd = !backing->remote && backing->read_time < SEEK_TIME;
	speed.assumed = MAX(backing->small_bytes / MAX(backing->small_time, 1) * (double)SECOND,
			    COMMON_SPEED);
	if (backing->bulk_time > 0)
		speed.bytes_per_second = backing->bulk_bytes / backing->bulk_time * (double)SECOND;
	if (backing->config.read_limit) {
		speed.assumed = MIN(speed.assumed, (double)backing->config.read_limit);
		speed.bytes_per_second =
			MIN(speed.bytes_per_second, (double)backing->config.read_limit);
	}
	lock_release(&backing->lock);
	return speed;
}

/* Some filesystems take O_DIRECT at open, and refuse it only when it is used. */
static ssize_t read_piece(int fd, char *buffer, size_t count, uint64_t offset)
{
	ssize_t result = errno_result(pread(fd, buffer, count, (off_t)offset));

	if (result == -EINVAL && fcntl(fd, F_SETFL, 0) == 0)
		result = errno_result(pread(fd, buffer, count, (off_t)offset));
	return result;
}

/* Asking for only the size and mtime lets the kernel answer from its attribute cache. */
static int read_size_and_mtime(int fd, struct stat *attributes)
{
	struct statx found;

	if (statx(fd, "", AT_EMPTY_PATH, STATX_SIZE | STATX_MTIME, &found) < 0)
		return -errno;
	attributes->st_size = (off_t)found.stx_size;
	attributes->st_mtim.tv_sec = found.stx_mtime.tv_sec;
	attributes->st_mtim.tv_nsec = found.stx_mtime.tv_nsec;
	return 0;
}

/* Fills the call's buffer from `fd`, and returns how many bytes came. */
static ssize_t read_range(struct call *call, int fd, size_t max_piece, struct read_test test)
{
	struct backing *backing = call->backing;
	size_t capacity = round_up(call->count, BACKING_ALIGNMENT);
	size_t done = 0;

	if (!call->buffer)
		call->buffer = buffers_take(backing, capacity);
	if (!call->buffer)
		return -ENOMEM;
	while (done < call->count) {
		size_t piece =
			test.running ? BACKING_ALIGNMENT : MIN(next_read_piece(backing), max_piece);
		int64_t start = clock_monotonic();
		ssize_t count = read_piece(fd, call->buffer + done, MIN(piece, capacity - done),
					   call->offset + done);

		if (count < 0)
			return count;
		if (count == 0)
			break;
		if (test.running)
			traits_note_test_read(&backing->traits, &test, clock_monotonic() - start);
		else
			note_read(backing, count, start,
				  call->count >= BULK_PIECE &&
					  (size_t)count >= MIN(BULK_PIECE, max_piece));
		done += count;
		if (call_progress(call) < 0)
			return -ECANCELED;
	}
	return (ssize_t)done;
}

/* Only a large read within a run is used for a test, so that no first byte waits for one. */
static ssize_t read_in_order(struct call *call)
{
	struct download *download = download_acquire(call);
	struct read_test test = { 0 };

	if (!download)
		return -ECANCELED;
	if (download->continued && call->count > ORDERED_PIECE)
		test = traits_begin_read_test(&call->backing->traits);

	/* A descriptor that was opened later may be on a file that has taken the name. */
	int fd = download->fd < 0 || call->file->detached ? call->file->fd : download->fd;
	ssize_t count = read_range(call, fd, ORDERED_PIECE, test);

	download_release(call, download, call->offset + MAX(count, 0));
	return count;
}

static ssize_t read_by_offset(struct call *call, bool alone)
{
	return read_range(call, call->file->fd, alone ? SMALLEST_PIECE : LARGEST_PIECE,
			  (struct read_test){ 0 });
}

/* One read takes in a small file, so O_DIRECT would only pass by what a local disk has in RAM. */
static void use_page_cache_if_small(const struct backing_file *file)
{
	if (!file->backing->remote && !file->writable &&
	    file->truncation.largest_size <= BACKING_UNSPLIT_READ)
		(void)fcntl(file->fd, F_SETFL, 0);
}

static ssize_t run_read(struct call *call)
{
	ssize_t count;

	use_page_cache_if_small(call->file);
	if (backing_reads_in_order(call->backing))
		count = read_in_order(call);
	else if (call->backing->fuse)
		count = truncation_read(call, read_by_offset);
	else
		count = read_by_offset(call, false);
	if (count < 0)
		return count;

	int error = call->file->detached ? -ENOENT
					 : read_size_and_mtime(call->file->fd, &call->attributes);

	/* NFS 4 goes on reading a file that was deleted on the server, but fails its stat. */
	if (error && error != -ENOENT && error != -ESTALE)
		return error;
	call->flags = !error;
	return (ssize_t)MIN((size_t)count, call->count);
}

/* A short read is left to a worker, unless it ends where the file does. */
static ssize_t run_read_nowait(struct call *call)
{
	const struct backing_file *file = call->file;
	int64_t start = clock_monotonic();

	call->buffer = buffers_take(call->backing, round_up(call->count, BACKING_ALIGNMENT));
	if (!call->buffer)
		return -ENOMEM;

	const struct iovec bytes = { call->buffer, call->count };
	ssize_t count = preadv2(file->fd, &bytes, 1, (off_t)call->offset, RWF_NOWAIT);

	if (count < 0 || file->detached || read_size_and_mtime(file->fd, &call->attributes) < 0 ||
	    ((size_t)count < call->count &&
	     call->offset + count != (uint64_t)call->attributes.st_size))
		return -EAGAIN;
	note_read(call->backing, count, start, false);
	call->flags = true;
	return count;
}

struct call *transfer_create_call(struct backing_file *file, uint64_t offset, size_t count,
				  ssize_t (*run)(struct call *call))
{
	struct call *call =
		call_create(file->backing, &(struct backing_target){ .file = file }, run);

	if (call) {
		call->offset = offset;
		call->count = count;
	}
	return call;
}

static int read_by_one_call(struct backing_file *file, uint64_t offset, size_t count, unsigned runs,
			    struct backing_data *data)
{
	struct call *call = transfer_create_call(file, offset, count, run_read);

	if (call) {
		call->kind = BACKING_CALL_READ;
		call->runs = runs;
		call->run_nowait = file->opened_nowait ? run_read_nowait : NULL;
	}

	ssize_t result = call_run(call);

	if (result >= 0) {
		*data = (struct backing_data){ call->buffer, result, call->attributes,
					       .has_after = call->flags,
					       .reusable = count == SPARE_BUFFER_SIZE };
		call->buffer = NULL;
	}
	call_put(call);
	return (int)MIN(result, 0);
}

/* Reads the next `count` bytes into the buffer of `whole`. Returns how many came. */
static ssize_t read_on(struct backing_file *file, uint64_t offset, size_t count, unsigned runs,
		       struct backing_data *whole)
{
	struct backing_data part;
	int error = read_by_one_call(file, offset + whole->count, count, runs, &part);

	if (error)
		return error;
	memcpy(whole->bytes + whole->count, part.bytes, part.count);
	whole->count += part.count;
	whole->after = part.after;
	whole->has_after = part.has_after;
	free(part.bytes);
	return (ssize_t)part.count;
}

/* `piece` bytes have their turn already. */
static int read_in_turns(struct transfer *transfer, uint64_t offset, size_t count, ssize_t piece,
			 unsigned runs, struct backing_data *data)
{
	struct backing_data whole = { .bytes = malloc(count) };
	ssize_t result = whole.bytes ? piece : -ENOMEM;

	while (result > 0) {
		result = read_on(transfer->file, offset, piece, runs, &whole);
		if (result < piece)
			break;
		result = piece = throttle_await_turn(transfer, count - whole.count);
	}
	if (result < 0) {
		free(whole.bytes);
		return (int)result;
	}
	*data = whole;
	return 0;
}

int backing_read(struct backing_file *file, uint64_t offset, size_t count, unsigned runs,
		 struct backing_data *data)
{
	struct transfer transfer = { &file->backing->read_throttle, file,
				     .indivisible = !offset && count <= BACKING_UNSPLIT_READ };
	ssize_t piece = throttle_await_turn(&transfer, count);

	if (piece < 0)
		return (int)piece;
	if ((size_t)piece < count)
		return read_in_turns(&transfer, offset, count, piece, runs, data);
	return read_by_one_call(file, offset, count, runs, data);
}

static uint64_t write_window(struct backing *backing)
{
	lock_acquire(&backing->lock);
	if (!backing->write_window)
		backing->write_window = piece_for_rate(backing, 16 * KIB);

	uint64_t window = backing->write_window;

	lock_release(&backing->lock);
	return window;
}

/*
 * Writes that are sent lazily pile up where their progress cannot be seen, and hold up every other
 * call. A stat is answered only after them, so one is made whenever the pile might take long.
 */
static void await_writes(struct backing_file *file)
{
	struct backing *backing = file->backing;
	int64_t start = clock_monotonic();
	struct stat unused;

	attributes_read(backing, file->fd, "", AT_STATX_FORCE_SYNC, &unused);

	int64_t now = clock_monotonic();
	double rate = (double)atomic_exchange(&file->unacknowledged, 0) /
		      (double)MAX(now - file->unacknowledged_since, 1);

	lock_acquire(&backing->lock);
	double affordable = MIN(rate * (double)backing->config.timeout / 4, (double)GIB);

	/* The writer may have paused, so a low rate proves nothing unless the wait was long. */
	if (affordable > (double)backing->write_window || now - start > backing->config.timeout / 3)
		backing->write_window = round_up((uint64_t)affordable + 1, SMALLEST_PIECE);
	lock_release(&backing->lock);
}

static ssize_t write_piece(struct call *call, int fd, size_t done, bool *short_of_room)
{
	struct backing_file *file = call->file;
	uint64_t window = call->backing->remote ? write_window(call->backing) : UINT64_MAX;
	struct iovec bytes = { call->buffer + done, MIN(window, call->count - done) };

	if (file->unacknowledged >= window)
		await_writes(file);
	if (!file->unacknowledged)
		file->unacknowledged_since = clock_monotonic();

	int error = call_progress(call);
	ssize_t count = error ? error
			      : errno_result(pwritev2(fd, &bytes, 1, (off_t)(call->offset + done),
						      call->flags));

	file->unacknowledged += MAX(count, 0);
	*short_of_room = count < (ssize_t)bytes.iov_len;
	return count;
}

static ssize_t run_write(struct call *call)
{
	bool short_of_room = false;
	size_t done = 0;
	int fd = append_choose_descriptor(call, call->flags & RWF_APPEND);
	int error = fd < 0 ? fd : call_commit(call);

	while (!error && !short_of_room && done < call->count) {
		ssize_t count = write_piece(call, fd, done, &short_of_room);

		/* -EOPNOTSUPP would tell the caller that nothing was written. */
		if (done && count < 0 && errors_translate(call, (int)count) == -EOPNOTSUPP)
			return -EIO;
		/* The error may be about earlier bytes, so even a partial write must report it. */
		if (count < 0)
			return count;
		done += count;
		error = call_progress(call);
	}
	return error ? error : (ssize_t)done;
}

static ssize_t write_by_one_call(struct backing_file *file, const void *bytes, size_t count,
				 uint64_t offset, bool append)
{
	struct call *call = transfer_create_call(file, offset, count, run_write);
	ssize_t result = -ENOMEM;

	if (call)
		call->buffer = malloc(count + 1);
	if (call && call->buffer) {
		memcpy(call->buffer, bytes, count);
		call->kind = BACKING_CALL_WRITE;
		call->flags = append ? RWF_APPEND : 0;
		result = call_run(call);
	}
	call_put(call);
	return result;
}

/* Once a part has been written, no error may tell the caller that nothing was. */
static ssize_t error_after_part(ssize_t error)
{
	if (error == -EINTR || error == -EHOSTDOWN)
		return -ETIMEDOUT;
	return error == -EOPNOTSUPP || error == -ENOMEM ? -EIO : error;
}

/* An append is not split, or another machine's lines could land in the middle of it. */
ssize_t backing_write(struct backing_file *file, const void *bytes, size_t count, uint64_t offset,
		      bool append)
{
	struct transfer transfer = { &file->backing->write_throttle, file, .indivisible = append };
	size_t done = 0;

	for (;;) {
		ssize_t piece = throttle_await_turn(&transfer, count - done);
		ssize_t written = piece < 0 ? piece
					    : write_by_one_call(file, (const char *)bytes + done,
								piece, offset + done, append);

		if (written < 0)
			return done ? error_after_part(written) : written;
		done += written;
		if (written < piece || done == count)
			return (ssize_t)done;
	}
}

static ssize_t run_fallocate(struct call *call)
{
	int error = call_commit(call);

	if (error)
		return error;
	return errno_result(fallocate(call->file->fd, call->flags, (off_t)call->offset,
				      call->attributes.st_size));
}

int backing_fallocate(struct backing_file *file, int mode, uint64_t offset, uint64_t count)
{
	struct call *call = transfer_create_call(file, offset, 0, run_fallocate);

	if (call) {
		call->flags = mode;
		call->attributes.st_size = (off_t)count;
		call->may_run_long = true;
	}
	return call_finish(call);
}
