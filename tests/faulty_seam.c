/* The seam of tests/larder-faulty. tests/support/faults.py drives it through a shared file. */
#include <fcntl.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include <larder/seam.h>

/* Fails the calls numbered from `first` to `last`, unless `first` is 0. */
struct plan {
	_Atomic int64_t calls, first, last, error;
};

static struct plan *plans; /* one for each enum seam */

__attribute__((constructor)) static void map_plans(void)
{
	const char *path = getenv("LARDER_FAULTS");
	int fd = path ? open(path, O_RDWR | O_CLOEXEC) : -1;

	if (fd < 0)
		return;
	plans = mmap(NULL, 2 * sizeof(*plans), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	if (plans == MAP_FAILED)
		abort();
	close(fd);
}

int seam_fault(enum seam seam)
{
	if (!plans)
		return 0;

	struct plan *plan = &plans[seam];
	int64_t call = ++plan->calls;
	int64_t first = plan->first;

	return first && call >= first && call <= plan->last ? (int)-plan->error : 0;
}
