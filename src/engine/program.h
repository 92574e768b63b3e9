/* The engine's side of policy.script. */
#pragma once

#include <larder/base/stream.h>
#include <larder/engine/engine.h>
#include <larder/policy/script.h>

/* Cached files as value() last ordered them, the least valuable first. */
struct ranking {
	struct script_file *files;
	size_t count, used;
	size_t next[PARTITIONS_MAX]; /* each partition goes through them at its own pace */
	uint64_t position;	     /* the end of the timeline then */
};

/* All zeros is an engine without a script. */
struct program {
	/* Only a tick may touch `script`, for it runs while others use the engine. */
	struct script *script, *successor;
	bool superseded; /* by `successor`, even if that is NULL */
	bool has_value, has_where, complained;
	struct script_state state;
	uint64_t errors;
	struct ranking ranking;
};

void program_finish(struct program *program);

/* Takes `script`, which may be NULL. It starts at the next tick. */
void program_replace(struct program *program, struct script *script);

/* Evicts from one partition by the ranking, while it lasts. Returns the bytes freed. */
uint64_t program_make_room(struct engine *engine, size_t index, uint64_t bytes);

void program_save(const struct program *program, struct stream *stream);
void program_load(struct program *program, struct stream *stream);
