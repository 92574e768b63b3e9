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
	struct list blocks; /* every block that the interpreter has allocated */
	size_t used;
};

void sandbox_init(struct sandbox *sandbox);
/* Frees the interpreter without running any Lua, not even finalizers. May be called twice. */
void sandbox_finish(struct sandbox *sandbox);

/*
 * Calls `function` with `argument` as light userdata. The function may call budget_renew(). -EINVAL
 * reports an error in Lua. After any other error, call sandbox_finish().
 */
int sandbox_call(struct sandbox *sandbox, lua_CFunction function, void *argument,
		 struct problem *problem);

/*
 * Opens the parts of Lua's standard library that have no access to the system. Call this from a
 * function that sandbox_call() runs.
 */
void sandbox_open_libraries(lua_State *lua);
