/* Runs policy.script for the engine, and keeps the script's state and its ranking of files. */
#pragma once

#include <larder/base/stream.h>
#include <larder/engine/engine.h>
#include <larder/policy/script.h>

/* Cached files as value() last ordered them, the least valuable first. */
struct ranking {
	struct script_file *files;
	size_t count, used;	     /* `used` is the largest value in `next` */
	size_t next[PARTITIONS_MAX]; /* for each partition, the index of the next file to try */
	uint64_t position;	     /* the end of the timeline when the ranking was made */
};

/* All zeros is an engine without a script. */
struct program {
	/*
	 * The script runs without the host's lock, so a reload cannot destroy it. The reload leaves
	 * its own script in `successor`, and engine_tick() swaps the two.
	 */
	struct script *script, *successor;
	bool superseded; /* `successor` replaces `script` at the next tick, even if it is NULL */
	bool has_value, has_where, complained;
	struct script_state state;
	uint64_t errors;
	struct ranking ranking;
};

void program_finish(struct program *program);

/* Takes ownership of `script`, which may be NULL. The script starts at the next tick. */
void program_replace(struct program *program, struct script *script);

/* Evicts from one partition in the order of the ranking. Returns the bytes freed. */
uint64_t program_make_room(struct engine *engine, size_t index, uint64_t bytes);

void program_save(const struct program *program, struct stream *stream);
void program_load(struct program *program, struct stream *stream);
