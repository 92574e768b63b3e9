/*
 * A policy in Lua, as docs/lua.md describes it. It runs in the calling thread, within limits of
 * time and memory. One thread at a time.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include <larder/base/problem.h>

/* These numbers are saved. */
enum script_kind {
	SCRIPT_INTEGER,
	SCRIPT_FLOAT,
	SCRIPT_BOOLEAN
};

/* What WRstate() was last given. All zeros is 0. */
struct script_state {
	enum script_kind kind;
	union {
		int64_t integer; /* or the boolean */
		double number;
	};
};

/* Times are in seconds. */
struct script_access {
	double time;
	uint64_t number;
};

struct script_fan {
	double start, end;
	uint64_t files, bytes;
};

struct script_file {
	uint64_t id, idle; /* the caller's own */
	uint64_t size, accesses;
	struct script_access last; /* zeros if it is not known */
	double value;
};

/* All that a script can see. The functions are never cut short, so they may take locks. */
struct script_world {
	double now;
	uint64_t files, bytes, capacity;
	double hit_ratio, cpu, memory;
	struct script_state state; /* the script may change it */
	uint64_t accesses;

	/* Indexes start at 0, with the oldest. */
	struct script_access (*access)(struct script_world *world, uint64_t index);
	bool (*fan)(struct script_world *world, size_t index, struct script_fan *fan);
	void (*miss_ratios)(struct script_world *world, double size, double *files, double *bytes);
};

/* What a script wants evicted. */
struct script_demand {
	uint64_t amount;
	bool in_bytes;
};

struct script;

/* Whether it compiles; none of it is run. `path` is for messages. */
int script_check(const char *path, const char *text, struct problem *problem);

/* Copies both strings. NULL without memory. */
struct script *script_create(const char *path, const char *text);
void script_destroy(struct script *script);

/* Calls load(), when() and howmuch(); the first time, it runs the body of the script before. */
int script_decide(struct script *script, struct script_world *world, struct script_demand *demand,
		  struct problem *problem);

/* Whether value() was defined when the script last ran. */
bool script_has_value(const struct script *script);
/* Sets the `value` of each file, which is never NaN. All of them share one limit of time. */
int script_appraise(struct script *script, struct script_world *world, struct script_file *files,
		    size_t count, struct problem *problem);

/* Likewise for where(), which says whether an evicted file goes to the tier. */
bool script_has_where(const struct script *script);
int script_where(struct script *script, struct script_world *world, const struct script_file *file,
		 bool *to_tier, struct problem *problem);

/* It broke a limit, or its body failed. It must not be run again. */
bool script_is_stopped(const struct script *script);
