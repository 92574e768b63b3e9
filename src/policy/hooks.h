/* The names of the functions that larder calls, and what scripts call them by mistake. */
#pragma once

#include <lua.h>
#include <stdbool.h>

#include <larder/base/problem.h>

/* Both functions are for a script whose body has just run, and may raise Lua's errors. */

/* Makes howMuch(), how_much() or the like serve as howmuch(), if the script has none. */
void hooks_adopt_spelling(lua_State *lua);

/*
 * Returns whether the script, whose source is `text`, lacks a function that it seems to want. If
 * so, `problem` says which, in words that follow the script's name.
 */
bool hooks_find_missing(lua_State *lua, const char *text, bool has_tier, struct problem *problem);
