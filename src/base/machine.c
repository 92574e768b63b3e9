#include <larder/base/machine.h>

#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/base/util.h>

/* Of the "cpu" line. The columns after these are included in earlier ones. */
enum {
	COLUMN_IDLE = 3,
	COLUMN_IOWAIT,
	COLUMNS = 8
};

/* Reads as much as fits. */
static void read_start(const char *path, char *text, size_t size)
{
	int fd = open(path, O_RDONLY | O_CLOEXEC);
	ssize_t length = fd < 0 ? 0 : read(fd, text, size - 1);

	text[MAX(length, 0)] = '\0';
	if (fd >= 0)
		close(fd);
}

static char *after(char *text, const char *label)
{
	char *found = strstr(text, label);

	return found ? found + strlen(label) : strchr(text, '\0');
}

static double share(uint64_t part, uint64_t whole)
{
	return whole ? (double)MIN(part, whole) / (double)whole : 0;
}

static void update_cpu(struct machine *machine)
{
	uint64_t busy = 0, total = 0;
	char text[256], *cursor;

	read_start("/proc/stat", text, sizeof(text));
	cursor = after(text, "cpu");
	for (int column = 0; column < COLUMNS; column++) {
		uint64_t time = strtoull(cursor, &cursor, 10);

		total += time;
		busy += column == COLUMN_IDLE || column == COLUMN_IOWAIT ? 0 : time;
	}
	machine->cpu = share(busy - machine->busy, total - machine->total);
	machine->busy = busy;
	machine->total = total;
}

void machine_update(struct machine *machine)
{
	uint64_t total, available;
	char text[256];

	update_cpu(machine);
	read_start("/proc/meminfo", text, sizeof(text));
	total = strtoull(after(text, "MemTotal:"), NULL, 10);
	available = strtoull(after(text, "MemAvailable:"), NULL, 10);
	machine->memory = share(total - available, total);
}
