/*
 * The engine as a script sees it. Between view_open() and view_close() the host's lock is
 * released, and each of the script's questions takes it for a moment.
 */
#pragma once

#include <larder/engine/engine.h>
#include <larder/policy/script.h>

struct view {
	struct script_world world;
	struct engine *engine;
	uint64_t start;		  /* the start of the timeline when the view was opened */
	bool has_fans, has_curve; /* `fans` and `curve` are computed on first use */
	struct fans fans;
	struct curve curve;
};

void view_open(struct view *view, struct engine *engine, const struct engine_tick *tick);
void view_close(struct view *view);

/* Converts the access at a position of the timeline to the form that a script sees. */
struct script_access view_access(const struct timeline *timeline, uint64_t position);
