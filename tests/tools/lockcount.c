/*
 * A library for LD_PRELOAD that counts how often the FUSE workers take each mutex, and for how long
 * they hold it. That includes the mutexes of libfuse and RocksDB. The counts are an array of struct
 * count in the existing file that LOCKCOUNT_FILE names; scripts/rig/locks.py reads them.
 */
#include <dlfcn.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

#include <larder/base/clock.h>

#define MAX_HELD 16

struct count {
	_Atomic uint64_t mutex, taken, nanoseconds;
};

static struct count *counts;
static size_t slots;

static __thread bool is_worker;
static __thread struct hold {
	const pthread_mutex_t *mutex;
	int64_t since;
} holds[MAX_HELD];

/* Other libraries take mutexes before this one's constructor has run. */
#define NEXT(function)                                                                             \
	({                                                                                         \
		static typeof(function) *_Atomic next_;                                            \
		if (!atomic_load(&next_))                                                          \
			next_ = (typeof(function) *)dlsym(RTLD_NEXT, #function);                   \
		atomic_load(&next_);                                                               \
	})

__attribute__((constructor)) static void map_counts(void)
{
	const char *path = getenv("LOCKCOUNT_FILE");
	int fd = path ? open(path, O_RDWR | O_CLOEXEC) : -1;
	off_t size = fd < 0 ? 0 : lseek(fd, 0, SEEK_END);

	counts = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	if (counts == MAP_FAILED)
		abort();
	slots = size / sizeof(*counts);
	close(fd);
}

static int64_t now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec * SECOND + time.tv_nsec;
}

/* Once the file is full, further mutexes share slots, which can only make one seem busier. */
static struct count *count_of(const pthread_mutex_t *mutex)
{
	uint64_t key = (uintptr_t)mutex;
	struct count *count = NULL;

	for (size_t i = 0; i < slots; i++) {
		uint64_t found = 0;

		count = &counts[(key + i) % slots];
		if (atomic_compare_exchange_strong(&count->mutex, &found, key) || found == key)
			break;
	}
	return count;
}

static struct hold *hold_of(const pthread_mutex_t *mutex)
{
	for (size_t i = 0; is_worker && i < MAX_HELD; i++)
		if (holds[i].mutex == mutex)
			return &holds[i];
	return NULL;
}

static void begin_hold(const pthread_mutex_t *mutex)
{
	char name[16];

	if (!is_worker)
		is_worker = prctl(PR_GET_NAME, name) == 0 && strcmp(name, "larder-fuse") == 0;

	struct hold *hold = hold_of(NULL);

	if (hold)
		*hold = (struct hold){ mutex, now() };
}

static void end_hold(const pthread_mutex_t *mutex)
{
	struct hold *hold = hold_of(mutex);

	if (!hold)
		return;

	int64_t time = now() - hold->since;
	struct count *count = count_of(mutex);

	hold->mutex = NULL;
	count->taken++;
	count->nanoseconds += time;
}

int pthread_mutex_lock(pthread_mutex_t *mutex)
{
	int error = NEXT(pthread_mutex_lock)(mutex);

	if (!error)
		begin_hold(mutex);
	return error;
}

int pthread_mutex_unlock(pthread_mutex_t *mutex)
{
	end_hold(mutex);
	return NEXT(pthread_mutex_unlock)(mutex);
}

int pthread_cond_clockwait(pthread_cond_t *cond, pthread_mutex_t *mutex, clockid_t clock_id,
			   const struct timespec *abstime)
{
	end_hold(mutex);

	int error = NEXT(pthread_cond_clockwait)(cond, mutex, clock_id, abstime);

	begin_hold(mutex);
	return error;
}
