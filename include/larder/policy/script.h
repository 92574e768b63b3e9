/*
 * An eviction policy written in Lua, as docs/lua.md describes it. A script runs in the calling
 * thread, within limits of time and memory. One thread at a time may use a script.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include <larder/base/problem.h>
#include <larder/config/config.h>

/* These values are part of the saved state, and must not change. */
enum script_kind {
	SCRIPT_INTEGER,
	SCRIPT_FLOAT,
	SCRIPT_BOOLEAN
};

/* The value that the script last passed to WRstate(). All zeros is the integer 0. */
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
	uint64_t id, idle; /* for the caller; the script does not see them */
	uint64_t size, accesses;
	struct script_access last; /* the file's last access, or zeros if unknown */
	double value;
};

/*
 * Everything that a script can see. The time limit never interrupts these callbacks, so they may
 * take locks.
 */
struct script_world {
	double now;
	uint64_t files, bytes, capacity;
	double hit_ratio, cpu, memory;
	struct script_state state; /* the script may change this field */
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

/* Returns 0 if `text` compiles. Runs none of it. `path` is used only in messages. */
int script_check(const char *path, const char *text, struct problem *problem);

/*
 * Runs the body of the config's script against an empty cache, and returns whether a function seems
 * to be missing or misspelt. If so, `problem` is the warning. A body that fails gives false.
 */
bool script_review(const struct config *config, struct problem *problem);

/* Copies both strings. NULL without memory. */
struct script *script_create(const char *path, const char *text);
void script_destroy(struct script *script);

/* Calls the script's load(), when() and howmuch(). The first call runs the script's body first. */
int script_decide(struct script *script, struct script_world *world, struct script_demand *demand,
		  struct problem *problem);

/* Whether value() was defined when the script last ran. */
bool script_has_value(const struct script *script);
/* Sets each file's `value`, never to NaN, by calling value(). All calls share one time limit. */
int script_appraise(struct script *script, struct script_world *world, struct script_file *files,
		    size_t count, struct problem *problem);

/* Whether where() was defined when the script last ran. */
bool script_has_where(const struct script *script);
/* Calls where(), which says whether an evicted file goes to the tier. */
int script_where(struct script *script, struct script_world *world, const struct script_file *file,
		 bool *to_tier, struct problem *problem);

/* Whether the script broke a limit or its body failed. A stopped script must not run again. */
bool script_is_stopped(const struct script *script);
