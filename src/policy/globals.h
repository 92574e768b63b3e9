/* The names that larder gives a script. All of these may raise an error in Lua. */
#pragma once

#include <lua.h>

#include <larder/policy/script.h>

/* The state behind a script's globals, which must outlive the interpreter. */
struct globals {
	struct script_world *world; /* of the call that is running */
	unsigned printed;	    /* the lines that print() has logged */
	bool silent;		    /* print() does nothing */
};

void globals_open(lua_State *lua, struct globals *globals);

/* Pushes servers[whoami], brought up to date. */
void globals_push_server(lua_State *lua);

/* Fills the table at the top of the stack, as the argument of value(). */
void globals_describe_file(lua_State *lua, const struct script_file *file);
