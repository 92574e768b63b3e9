#include "guest_file.h"

#include <errno.h>
#include <sys/mman.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/syscall.h>
#include <larder/control/control.h>

#include "wire.h"

#define RECEIVE_TIMEOUT (30 * SECOND)

int guest_file_send(int fd, int file)
{
	char bytes[CONTROL_DATA_MAX];
	off_t offset = 0;
	ssize_t count;

	do {
		count = errno_result(pread(file, bytes, sizeof(bytes), offset));

		int error = count < 0 ? (int)count : control_send_data(fd, bytes, count, FOREVER);

		if (error)
			return error;
		offset += count;
	} while (count);
	return 0;
}

static int copy_packets(int fd, int file)
{
	int64_t deadline = clock_monotonic() + RECEIVE_TIMEOUT;
	struct control_packet packet;

	for (uint64_t total = 0; total <= CONTROL_GUEST_FILE_MAX; total += packet.size) {
		int error = control_receive_packet(fd, deadline, &packet);

		if (error)
			return error;
		if (packet.message) {
			json_decref(packet.message);
			return -EBADMSG;
		}
		if (!packet.size)
			return 0;
		if (write(file, packet.data, packet.size) != (ssize_t)packet.size)
			return -ENOMEM;
	}
	return -E2BIG;
}

int guest_file_receive(int fd)
{
	int file = (int)errno_result(memfd_create("larder-guest", MFD_CLOEXEC));
	int error = file < 0 ? 0 : copy_packets(fd, file);

	if (error)
		close(file);
	return error ?: file;
}
