/*
 * The settings: their defaults, and how they are read, checked and printed.
 *
 * A struct config holds every setting, in one struct for each section of the file;
 * docs/configuration.md says what each means. A struct config_source names the file and the
 * command-line overrides that config_load() reads.
 *
 * Invariants:
 * - A struct config is a plain value without pointers, which may be copied freely.
 * - config_load() either yields settings that passed every check, or changes nothing.
 * - Strings are padded with zeros, so equal settings are equal in memory.
 */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/types.h>

#include <larder/base/log.h>
#include <larder/base/problem.h>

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
enum config_write_mode {
	CONFIG_WRITE_THROUGH,
	CONFIG_WRITE_BACK
};
enum config_fsync {
	CONFIG_FSYNC_LOCAL,
	CONFIG_FSYNC_BACKING
};
enum config_goal {
	CONFIG_GOAL_TIME,
	CONFIG_GOAL_FILES,
	CONFIG_GOAL_BYTES
};

enum config_prefetch_mode {
	CONFIG_PREFETCH_AUTO,
	CONFIG_PREFETCH_MARKOV,
	CONFIG_PREFETCH_OFF
};

/* A part of a filesystem or of RAM: `fraction` of its size, but no more than `bytes`. */
struct config_share {
	double fraction;
	uint64_t bytes;
};

/* Lists of globs, as glob.h takes them. */
struct config_rules {
	char include[1024], exclude[1024], pin[1024];
};

struct config_cache {
	char dir[PATH_MAX];		      /* empty: one for each BACKING */
	uint64_t size;			      /* 0: the size fixed when the cache was made */
	double high_watermark, low_watermark; /* fractions of size */
	struct config_share min_free;
	uint64_t max_file_size; /* only cache.size limits a file */
	uint64_t max_names;
	struct config_share hit_memory; /* of RAM */
	struct config_rules rules;
	enum config_verify verify;
	enum config_passthrough passthrough;
};

struct config_backing {
	int64_t ttl;	 /* nanoseconds, or FOREVER */
	int64_t timeout; /* nanoseconds */
	enum config_offline offline;
	unsigned concurrency;
	uint64_t read_limit, write_limit; /* bytes a second; 0: no limit */
};

struct config_write {
	enum config_write_mode mode;
	int64_t delay;	      /* nanoseconds */
	uint64_t max_pending; /* 0: half of the cache.size in effect */
	enum config_fsync fsync;
	char through[1024]; /* globs, as glob.h takes them */
};

struct config_policy {
	char name[32];
	enum config_goal goal;
	char script[PATH_MAX]; /* empty: none */
};

#define CONFIG_SCRIPT_MAX 65536

struct config_prefetch {
	enum config_prefetch_mode mode;
};

struct config_series {
	uint64_t size;
};

#define CONFIG_SERVERS_MAX 64
#define CONFIG_HOST_MAX	   256

struct config_tier {
	char servers[PATH_MAX]; /* empty: there is no tier */
	unsigned replicas;
	char key_file[PATH_MAX];
	char namespace[1024]; /* empty: by the backing mount's source */
	int64_t timeout;      /* nanoseconds */
};

struct config_server {
	char host[CONFIG_HOST_MAX];
	uint16_t port;
};

struct config_metrics {
	char listen[64]; /* as address_parse() takes it; empty: off */
};

struct config_log {
	enum log_level level;
	char file[PATH_MAX]; /* empty: syslog */
};

#define CONFIG_PARTITIONS_MAX 32
#define CONFIG_UIDS_MAX	      32

struct config_uids {
	size_t count;
	uid_t list[CONFIG_UIDS_MAX];
};

struct config_partition {
	char name[32];
	uint32_t tag;				/* see partition.h */
	char match[1024];			/* globs; empty: any path */
	struct config_uids uid;			/* none: any user */
	struct config_share min_size, max_size; /* of cache.size */
	double target_hit_ratio;		/* 0: none */
	int64_t target_latency;			/* nanoseconds; 0: none */
};

struct config_partitions {
	size_t count;
	struct config_partition list[CONFIG_PARTITIONS_MAX]; /* in order of first mention */
};

/* The sizes that may be percentages, as they were written. All zeros is auto. */
struct config_written {
	struct config_share size, max_file_size, max_pending;
};

#define CONFIG_WARNINGS_MAX 16
#define CONFIG_WARNING_MAX  512

/* About settings that were taken, but may not mean what their writer thought. */
struct config_warnings {
	size_t count;
	char list[CONFIG_WARNINGS_MAX][CONFIG_WARNING_MAX];
};

#define CONFIG_OVERRIDES_MAX 256

struct config {
	struct config_cache cache;
	struct config_backing backing;
	struct config_write write;
	struct config_policy policy;
	struct config_prefetch prefetch;
	struct config_series series;
	struct config_tier tier;
	struct config_metrics metrics;
	struct config_log log;
	struct config_partitions partitions;
	struct config_written written; /* config_fit_sizes() turns these into bytes */
	struct config_warnings warnings;
	char script_text[CONFIG_SCRIPT_MAX + 1]; /* of policy.script, when the settings were read */
	/* For each override, a hash of the value it replaced, or 0 if it changed nothing. */
	uint64_t overruled[CONFIG_OVERRIDES_MAX];
};

/* One setting from the command line. */
struct config_override {
	const char *flag; /* as typed, for messages */
	const char *key;  /* "section.name", or NULL if `text` is "section.name=value" */
	const char *text;
};

/*
 * Where settings come from. The strings are borrowed. Keep the source to load the settings again.
 */
struct config_source {
	const char *file; /* NULL: the user's file, or else the system's, or else none */
	const char
		*directory; /* what `file` and overrides are relative to; NULL: the current one */
	struct config_override overrides[CONFIG_OVERRIDES_MAX]; /* later ones win */
	size_t override_count;
	/* Changes the defaults, before anything is read. May be NULL. */
	void (*adjust_defaults)(struct config *config);
	/* Judges the [policy] section, whose valid names this module does not know. May be NULL. */
	int (*check_policy)(const struct config *config, struct problem *problem);
	/* Returns whether policy.script, which compiles, deserves a warning. May be NULL. */
	bool (*review_script)(const struct config *config, struct problem *warning);
	/* Judges the settings as a whole, once all have been read. May be NULL. */
	int (*check_all)(const struct config *config, struct problem *problem);
};

/* Fills `config` with the defaults. */
void config_init(struct config *config);

/*
 * Applies the defaults, then the file, then the overrides. On failure `config` is unchanged, and
 * the problem names the file and line, or the flag. Safe on any thread.
 */
int config_load(struct config *config, const struct config_source *source, struct problem *problem);

/* Parses a value of tier.servers. Returns the number of servers, or -EINVAL or -ERANGE. */
int config_parse_servers(const char *list, struct config_server servers[CONFIG_SERVERS_MAX]);

/* The file that config_load() reads; -ENOENT if it reads none. */
int config_find_file(const struct config_source *source, char path[PATH_MAX]);

/*
 * Returns the name of setting number `index`, or NULL past the last. `*choices` becomes the
 * setting's valid values, ending with NULL, or NULL if the setting is not a choice.
 */
const char *config_key_name(size_t index, const char *const **choices);

/* The setting that `name` means, though it lacks a section or is another program's word; or NULL.
 */
const char *config_key_meant(const char *name);

/* Writes every setting, as a file that loads to the same values. */
void config_print(const struct config *config, FILE *stream);

/*
 * Sets back, in `wanted`, the settings that a running mount cannot change, and lists in `names`
 * those that differed from `running`, with commas between them.
 */
void config_keep_fixed(struct config *wanted, const struct config *running, char *names,
		       size_t size);

/*
 * Lists in `flags`, with commas between them, the overrides that hide a change made in the file
 * since `first` was loaded.
 */
void config_list_overruling(const struct config *config, const struct config *first,
			    const struct config_source *source, char *flags, size_t size);
