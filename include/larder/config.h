/* The settings. A `struct config` is a plain value: copy it freely. */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <stdint.h>

enum config_verify {
	CONFIG_VERIFY_CRASH,
	CONFIG_VERIFY_ALWAYS
};
enum config_passthrough {
	CONFIG_PASSTHROUGH_AUTO,
	CONFIG_PASSTHROUGH_OFF
};
enum config_offline {
	CONFIG_OFFLINE_SERVE,
	CONFIG_OFFLINE_FAIL
};
enum config_goal {
	CONFIG_GOAL_TIME,
	CONFIG_GOAL_FILES,
	CONFIG_GOAL_BYTES
};

/* A part of a filesystem: `fraction` of its size, but no more than `bytes`. */
struct config_share {
	double fraction;
	uint64_t bytes;
};

struct config_cache {
	char dir[PATH_MAX];		      /* empty: one for each BACKING */
	uint64_t size;			      /* 0: the size fixed when the cache was made */
	double high_watermark, low_watermark; /* fractions of size */
	struct config_share min_free;
	uint64_t max_file_size; /* UINT64_MAX: only size limits it */
	uint64_t max_names;
	enum config_verify verify;
	enum config_passthrough passthrough;
};

struct config_backing {
	int64_t ttl;	 /* nanoseconds, or FOREVER */
	int64_t timeout; /* nanoseconds */
	enum config_offline offline;
	unsigned concurrency;
};

struct config_policy {
	char name[32];
	enum config_goal goal;
};

struct config {
	struct config_cache cache;
	struct config_backing backing;
	struct config_policy policy;
};

void config_init(struct config *config);
