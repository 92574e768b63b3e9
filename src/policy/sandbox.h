/*
 * A Lua interpreter that is held to its limits from outside, since Lua's own hooks do not run in a
 * finalizer, in an error handler or in the C of its libraries. One thread at a time.
 */
#pragma once

#include <lua.h>

#include <larder/base/list.h>
#include <larder/base/problem.h>

struct sandbox {
	lua_State *lua;	    /* NULL until the first call */
	struct list blocks; /* all its memory */
	size_t used;
};

void sandbox_init(struct sandbox *sandbox);
/* Runs no Lua, not even finalizers. It may be repeated. */
void sandbox_finish(struct sandbox *sandbox);

/*
 * Calls `function`, whose one argument is `argument` as light userdata. It may call budget_renew().
 * -EINVAL is an error in Lua. After any other, finish the sandbox.
 */
int sandbox_call(struct sandbox *sandbox, lua_CFunction function, void *argument,
		 struct problem *problem);

/* For a `function`: opens those parts of the standard library that reach nothing outside. */
void sandbox_open_libraries(lua_State *lua);
