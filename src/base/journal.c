#include <larder/base/journal.h>

#include <endian.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/random.h>
#include <sys/uio.h>
#include <unistd.h>
#include <xxhash.h>

#include <larder/base/clock.h>
#include <larder/base/seam.h>
#include <larder/base/syscall.h>
#include <larder/base/util.h>

#define FILE_MAGIC	"larder journal 1"
#define FRAME_MAGIC	"\xf7lwb"
#define SECTOR		512
#define ALLOCATION_STEP (64 * KIB)

struct file_header {
	char magic[16];
	uint64_t salt, sealed, checksum;
};

struct frame_header {
	char magic[4];
	uint32_t length;
	uint64_t durable, checksum;
};

static uint64_t header_checksum(const struct file_header *header)
{
	return htole64(XXH3_64bits(header, offsetof(struct file_header, checksum)));
}

static uint64_t frame_checksum(const struct frame_header *header, const char *payload,
			       uint64_t salt, uint64_t offset)
{
	uint64_t seed = XXH3_64bits_withSeed(header, offsetof(struct frame_header, checksum),
					     salt + offset);

	return htole64(XXH3_64bits_withSeed(payload, le32toh(header->length), seed));
}

/* Reading */

struct reader {
	const char *bytes;
	size_t length;
	uint64_t salt;
};

static bool read_frame(const struct reader *reader, size_t offset, struct frame_header *header)
{
	if (reader->length - offset < sizeof(*header))
		return false;
	memcpy(header, reader->bytes + offset, sizeof(*header));
	return memcmp(header->magic, FRAME_MAGIC, sizeof(header->magic)) == 0 &&
	       le32toh(header->length) <= reader->length - offset - sizeof(*header) &&
	       header->checksum == frame_checksum(header, reader->bytes + offset + sizeof(*header),
						  reader->salt, offset);
}

/* Whether the bytes from `start` to `end` have a sector, or the end of one, that is all zeros. */
static bool has_unwritten_sector(const struct reader *reader, size_t start, size_t end)
{
	static const char zeros[SECTOR];

	for (size_t next; (next = round_up(start + 1, SECTOR)) <= end; start = next)
		if (memcmp(reader->bytes + start, zeros, next - start) == 0)
			return true;
	return false;
}

/*
 * A power cut can lose any sectors that were not synced, and keep later ones. So a good frame after
 * a bad one shows damage unless a sector is missing and no frame knows that it was durable.
 */
static bool is_torn(const struct reader *reader, size_t bad)
{
	struct frame_header header;
	bool first = true;

	for (size_t offset = bad + 1; offset < reader->length; offset++) {
		if (!read_frame(reader, offset, &header))
			continue;
		if (le64toh(header.durable) > bad ||
		    (first && !has_unwritten_sector(reader, bad, offset)))
			return false;
		first = false;
		offset += sizeof(header) + le32toh(header.length) - 1;
	}
	return true;
}

int journal_parse(const char *bytes, size_t length, journal_visitor *visit, void *context,
		  uint64_t *end)
{
	struct file_header header;
	struct frame_header frame;

	*end = 0;
	if (length < sizeof(header))
		return -EUCLEAN;
	memcpy(&header, bytes, sizeof(header));
	if (header.checksum != header_checksum(&header))
		return -EUCLEAN;
	if (memcmp(header.magic, FILE_MAGIC, sizeof(header.magic)) != 0)
		return -EPROTONOSUPPORT;

	const struct reader reader = { bytes, length, le64toh(header.salt) };
	size_t offset = sizeof(header);

	for (; read_frame(&reader, offset, &frame);
	     offset += sizeof(frame) + le32toh(frame.length)) {
		int error = visit(context, bytes + offset + sizeof(frame), le32toh(frame.length));

		*end = offset;
		if (error)
			return error;
	}
	*end = offset;
	return offset >= le64toh(header.sealed) && is_torn(&reader, offset) ? 0 : -EUCLEAN;
}

/* Writing */

static int write_parts(int fd, const struct iovec parts[2], uint64_t offset)
{
	ssize_t written =
		seam_fault(SEAM_PENDING) ?: errno_result(pwritev(fd, parts, 2, (off_t)offset));

	if (written < 0)
		return (int)written;
	return (size_t)written == parts[0].iov_len + parts[1].iov_len ? 0 : -ENOSPC;
}

static int write_frame(struct journal *journal, const char *payload, size_t length)
{
	struct frame_header header = { .length = htole32(length),
				       .durable = htole64(journal->durable) };
	const struct iovec parts[] = { { &header, sizeof(header) }, { (char *)payload, length } };

	if (length > INT32_MAX / 2)
		return -EFBIG;
	memcpy(header.magic, FRAME_MAGIC, sizeof(header.magic));
	header.checksum = frame_checksum(&header, payload, journal->salt, journal->length);

	int error = write_parts(journal->fd, parts, journal->length);

	if (!error)
		journal->length += sizeof(header) + length;
	return error;
}

int journal_begin_draft(struct journal *journal, struct journal *draft)
{
	assert(!journal->draft);
	*draft = (struct journal){ .directory = journal->directory,
				   .length = sizeof(struct file_header) };
	if (getrandom(&draft->salt, sizeof(draft->salt), GRND_NONBLOCK) < 0)
		draft->salt = clock_wall();
	draft->fd =
		errno_result(openat(draft->directory, JOURNAL_DRAFT,
				    O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC, 0600));
	if (draft->fd < 0)
		return draft->fd;
	journal->draft = draft;
	return 0;
}

void journal_drop_draft(struct journal *journal)
{
	close(journal->draft->fd);
	unlinkat(journal->directory, JOURNAL_DRAFT, 0);
	journal->draft = NULL;
}

/* Evaluates a call with `lock` released, unless that is NULL. */
#define without(lock, call)                                                                        \
	({                                                                                         \
		if (lock)                                                                          \
			lock_release(lock);                                                        \
		int outcome_ = (call);                                                             \
		if (lock)                                                                          \
			lock_acquire(lock);                                                        \
		outcome_;                                                                          \
	})

static int sync_file(int fd)
{
	return seam_fault(SEAM_PENDING) ?: errno_result(fdatasync(fd));
}

/* Makes the draft's first `length` bytes durable, and gives it the journal's name. */
static int publish(const struct journal *draft, uint64_t length)
{
	struct file_header header = { .salt = htole64(draft->salt), .sealed = htole64(length) };
	const struct iovec parts[2] = { { &header, sizeof(header) } };

	memcpy(header.magic, FILE_MAGIC, sizeof(header.magic));
	header.checksum = header_checksum(&header);
	return write_parts(draft->fd, parts, 0)
		       ?: sync_file(draft->fd)
		       ?: seam_fault(SEAM_PENDING)
		       ?: errno_result(renameat(draft->directory, JOURNAL_DRAFT, draft->directory,
						JOURNAL_FILE));
}

/* The draft has the journal's name, and `length` bytes of it, with `frames` frames, are synced. */
static int take_draft(struct journal *journal, struct lock *lock, uint64_t length, uint64_t frames)
{
	const struct journal *draft = journal->draft;
	int old = journal->fd;

	journal->fd = draft->fd;
	journal->salt = draft->salt;
	journal->length = journal->allocated = journal->rewritten = draft->length;
	journal->durable = length;
	journal->broken = draft->broken || (lock && journal->broken);
	journal->draft = NULL;
	if (old >= 0)
		without(lock, close(old));

	int error =
		without(lock, seam_fault(SEAM_PENDING) ?: errno_result(fsync(journal->directory)));

	journal->broken |= error != 0;
	if (!error)
		journal->durable_frames = frames;
	return error;
}

int journal_finish_draft(struct journal *journal, struct lock *lock)
{
	struct journal *draft = journal->draft;
	/* Most of the draft is synced first, while the old file still serves the callers' syncs. */
	int error = lock ? without(lock, sync_file(draft->fd)) : 0;

	while (lock && journal->syncing)
		lock_wait(&journal->synced, lock);
	assert(!journal->syncing);

	uint64_t length = draft->length, frames = journal->frames;

	if (!error && (draft->broken || (lock && journal->broken)))
		error = -EIO;
	journal->syncing = draft->syncing = true;
	error = error ?: without(lock, publish(draft, length));
	if (error)
		journal_drop_draft(journal);
	else
		error = take_draft(journal, lock, length, frames);
	journal->syncing = false;
	pthread_cond_broadcast(&journal->synced);
	return error;
}

int journal_resume(struct journal *journal, uint64_t length)
{
	struct file_header header;
	int fd = errno_result(
		openat(journal->directory, JOURNAL_FILE, O_RDWR | O_NOFOLLOW | O_CLOEXEC));

	if (fd < 0)
		return fd;

	int error = pread(fd, &header, sizeof(header), 0) == sizeof(header) ? 0 : -EIO;

	/* A truncation would give up the room that is reserved beyond the end. */
	if (!error && lseek(fd, 0, SEEK_END) != (off_t)length)
		error = errno_result(ftruncate(fd, (off_t)length));
	error = error ?: errno_result(fdatasync(fd)) ?: errno_result(fsync(journal->directory));
	if (error) {
		close(fd);
		return error;
	}
	journal->fd = fd;
	journal->salt = le64toh(header.salt);
	journal->length = journal->durable = journal->allocated = journal->rewritten = length;
	return 0;
}

int journal_reserve(struct journal *journal, uint64_t bytes)
{
	uint64_t wanted = journal->length + bytes;

	if (wanted <= journal->allocated)
		return 0;
	wanted = round_up(wanted, ALLOCATION_STEP);

	int error = errno_result(fallocate(journal->fd, FALLOC_FL_KEEP_SIZE, (off_t)journal->length,
					   (off_t)(wanted - journal->length)));

	if (error && error != -EOPNOTSUPP)
		return error;
	journal->allocated = wanted;
	return 0;
}

static int append(struct journal *journal, const char *payload, size_t length)
{
	int error = journal->broken ? -EIO : write_frame(journal, payload, length);

	journal->broken = error;
	return error;
}

int journal_append(struct journal *journal, const char *payload, size_t length)
{
	int error = append(journal, payload, length);
	struct journal *draft = journal->draft;

	/* A draft that is being synced may have the journal's name already. */
	if (!error && draft && append(draft, payload, length) < 0 && draft->syncing) {
		journal->broken = true;
		error = -EIO;
	}
	journal->frames++;
	return error;
}

static void sync_once(struct journal *journal, struct lock *lock)
{
	uint64_t length = journal->length, frames = journal->frames;

	journal->syncing = true;

	int error = without(lock, sync_file(journal->fd));

	journal->syncing = false;
	journal->broken |= error != 0;
	if (!error) {
		journal->durable = length;
		journal->durable_frames = frames;
	}
	pthread_cond_broadcast(&journal->synced);
}

int journal_sync(struct journal *journal, struct lock *lock)
{
	uint64_t wanted = journal->frames;

	assert_locked(lock);
	while (journal->durable_frames < wanted) {
		if (journal->syncing)
			lock_wait(&journal->synced, lock);
		else if (journal->broken)
			return -EIO;
		else
			sync_once(journal, lock);
	}
	return 0;
}
