/*
 * The first line of the input is a request, and the rest is the file that goes with it. They reach
 * a daemon that has all but the kernel's mount, over a socketpair.
 */
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include <larder/base/path.h>

#include "control/wire.h"
#include "daemon/requests.h"
#include "daemon/state.h"
#include "fuzz.h"

static struct daemon served = { .reload_lock = LOCK_INITIALIZER(LOCK_RELOAD) };

void __wrap_session_await_notices(struct session *session);

/* There is no kernel to tell. */
void __wrap_session_await_notices(struct session *session)
{
}

static char *inside(char path[PATH_MAX], const char *name)
{
	REQUIRE(path_join(path, fuzz_directory(), name) == 0);
	return path;
}

static void make_files(void)
{
	static const char config[] = "cache.size = 1M\ncache.min_free = 0\ncache.exclude = *.tmp\n";
	char path[PATH_MAX];

	REQUIRE(mkdir(inside(path, "slow"), 0700) == 0 && mkdir(inside(path, "slow/d"), 0700) == 0);
	REQUIRE(symlink("../a", inside(path, "slow/d/up")) == 0);
	REQUIRE(symlink("loop", inside(path, "slow/loop")) == 0);
	fuzz_write("slow/a", "a", 1);
	fuzz_write("slow/d/b.tmp", "b", 1);
	fuzz_write("larder.conf", config, strlen(config));
}

static void stop(void)
{
	jobs_destroy(served.jobs);
	prefetch_destroy(served.prefetch);
	tree_destroy(served.tree);
	takeover_destroy(served.takeover);
	evictor_destroy(served.evictor);
	store_destroy(served.store);
	backing_destroy(served.backing);
	cachedir_close(served.dir);
}

static void start(void)
{
	static char file[PATH_MAX];
	static struct config_source source = { .file = file, .directory = "/" };
	static struct daemon_options options = { .source = &source };
	struct backing_options slow = { .path = inside(served.paths.backing, "slow") };
	struct config *config = &served.config;
	struct problem problem;

	make_files();
	inside(file, "larder.conf");
	inside(served.paths.mountpoint, "fast");
	options.backing = served.paths.backing;
	options.mountpoint = served.paths.mountpoint;
	served.options = &options;
	REQUIRE(config_load(config, &source, &problem) == 0);
	options.config = *config;
	slow.config = config->backing;
	REQUIRE(cachedir_open(inside(served.paths.cache, "cache"), slow.path, &served.dir,
			      &problem) == 0);
	REQUIRE(backing_create(&slow, &served.backing, &problem) == 0);
	REQUIRE(cachedir_record(served.dir, backing_identity(served.backing)) == 0);
	REQUIRE(store_create(served.dir, served.backing, config, &served.store, &problem) == 0);
	REQUIRE(evictor_create(served.store, served.backing, config, &served.evictor, &problem) ==
		0);
	REQUIRE(takeover_create(&served.takeover) == 0);
	REQUIRE(tree_create(served.backing, served.store, NULL, served.takeover, config, false,
			    &served.tree) == 0);
	REQUIRE(prefetch_create(served.tree, served.store, served.evictor, NULL, config,
				&served.prefetch) == 0);
	REQUIRE(jobs_create(served.tree, served.store, served.backing, config, &served.jobs) == 0);
	evictor_begin(served.evictor);
	REQUIRE(atexit(stop) == 0);
}

static void send_request(int fd, const uint8_t *data, size_t length, size_t size)
{
	REQUIRE(send(fd, data, length, 0) == (ssize_t)length);
	if (length < size) {
		int file = memfd_create("request", MFD_CLOEXEC);

		REQUIRE(write(file, data + length + 1, size - length - 1) >= 0);
		REQUIRE(control_send_file(fd, file) == 0);
		close(file);
	}
	shutdown(fd, SHUT_WR);
}

/* Whatever is JSON gets an answer. */
static void check_answer(int fd, const uint8_t *data, size_t size)
{
	json_t *request = json_loadb((const char *)data, size, 0, NULL), *packet;
	size_t answers = 0;

	while (control_receive(fd, 0, &packet) == 0) {
		answers += json_object_get(packet, "result") || json_object_get(packet, "error");
		json_decref(packet);
	}
	REQUIRE(answers == (request != NULL));
	json_decref(request);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	const uint8_t *end = memchr(data, '\n', size);
	size_t length = end ? (size_t)(end - data) : size;
	int ends[2];

	if (!served.tree)
		start();
	REQUIRE(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) == 0);
	send_request(ends[0], data, length, size);
	control_connection_serve(&(struct control_connection){
		.fd = ends[1], .handler = requests_handle, .context = &served });
	check_answer(ends[0], data, length);
	close(ends[0]);
	close(ends[1]);
	return 0;
}
