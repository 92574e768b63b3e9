#include "hooks.h"

#include <ctype.h>
#include <errno.h>
#include <lauxlib.h>
#include <stdio.h>
#include <string.h>

#include <larder/base/nearest.h>

#define NAME_SIZE 64

static const char *const hooks[] = { "howmuch", "when", "value", "where", "load", NULL };

/* The look-up is raw, since a script may guard _G. */
static bool is_defined(lua_State *lua, const char *name)
{
	lua_pushglobaltable(lua);
	lua_pushstring(lua, name);

	bool defined = lua_rawget(lua, -2) != LUA_TNIL;

	lua_pop(lua, 2);
	return defined;
}

static bool is_spelling_of(const char *name, const char *hook)
{
	for (; *name; name++)
		if (*name != '_' && tolower((unsigned char)*name) != *hook++)
			return false;
	return !*hook;
}

static bool is_slip_for(const char *name, const char *hook)
{
	struct nearest nearest = { .wrong = name };

	for (const char *const *other = hooks; *other; other++)
		nearest_offer(&nearest, *other);
	if (strcmp(hook, "howmuch") == 0 && is_spelling_of(name, "howmany"))
		return true;
	/* A helper such as file_value() has a hook's name within its own. */
	return strcmp(nearest.name, hook) == 0 && nearest_is_likely(&nearest) &&
	       strlen(name) <= strlen(hook) + 2;
}

/* Finds a global function of the script's own whose name `matches` the hook. */
static bool find_like(lua_State *lua, const char *hook, bool (*matches)(const char *, const char *),
		      char name[NAME_SIZE])
{
	*name = '\0';
	lua_pushglobaltable(lua);
	for (lua_pushnil(lua); lua_next(lua, -2); lua_pop(lua, 1))
		if (lua_type(lua, -2) == LUA_TSTRING && lua_isfunction(lua, -1) &&
		    !lua_iscfunction(lua, -1) && matches(lua_tostring(lua, -2), hook))
			snprintf(name, NAME_SIZE, "%s", lua_tostring(lua, -2));
	lua_pop(lua, 1);
	return *name;
}

void hooks_adopt_spelling(lua_State *lua)
{
	char name[NAME_SIZE];

	if (is_defined(lua, "howmuch") || !find_like(lua, "howmuch", is_spelling_of, name))
		return;
	lua_pushglobaltable(lua);
	lua_pushliteral(lua, "howmuch");
	lua_pushstring(lua, name);
	lua_rawget(lua, -3);
	lua_rawset(lua, -3);
	lua_pop(lua, 1);
}

static bool is_local(const char *text, const char *hook)
{
	char phrase[NAME_SIZE];

	snprintf(phrase, sizeof(phrase), "local function %s(", hook);
	return strstr(text, phrase);
}

/* For a global that is defined. */
static int check_callable(lua_State *lua, const char *hook, struct problem *problem)
{
	int top = lua_gettop(lua);

	lua_pushglobaltable(lua);
	lua_pushstring(lua, hook);

	int type = lua_rawget(lua, -2);
	bool callable = type == LUA_TFUNCTION || luaL_getmetafield(lua, -1, "__call") != LUA_TNIL;

	lua_settop(lua, top);
	if (callable)
		return 0;
	return problem_set(
		problem, -ENOENT,
		"makes %s a %s, so every call of it will fail; write 'function %s() ... end'", hook,
		lua_typename(lua, type), hook);
}

static int find_misnamed(lua_State *lua, const char *text, const char *hook,
			 struct problem *problem)
{
	char name[NAME_SIZE];

	if (is_defined(lua, hook))
		return check_callable(lua, hook, problem);
	if (find_like(lua, hook, is_slip_for, name))
		return problem_set(problem, -ENOENT,
				   "defines %s(), which larder does not call; did you mean %s()?",
				   name, hook);
	if (is_local(text, hook))
		return problem_set(problem, -ENOENT,
				   "makes %s() local, so larder cannot call it; remove 'local'",
				   hook);
	return 0;
}

static int find_missing(lua_State *lua, const char *text, bool has_tier, struct problem *problem)
{
	for (const char *const *hook = hooks; *hook; hook++)
		if (find_misnamed(lua, text, *hook, problem) < 0)
			return -ENOENT;
	if (is_defined(lua, "howmuch"))
		return 0;
	if (is_defined(lua, "when"))
		return problem_set(
			problem, -ENOENT,
			"defines when() but no howmuch(), so when() evicts nothing; add a "
			"howmuch() that returns a count of files");
	if (is_defined(lua, "value") || (has_tier && is_defined(lua, "where")))
		return 0;
	if (is_defined(lua, "where"))
		return problem_set(
			problem, -ENOENT,
			"has no effect: it defines no howmuch() or value(), and where() is "
			"called only with tier.servers");
	return problem_set(
		problem, -ENOENT,
		"has no effect: it defines no global function howmuch(), value() or where()");
}

bool hooks_find_missing(lua_State *lua, const char *text, bool has_tier, struct problem *problem)
{
	return find_missing(lua, text, has_tier, problem) < 0;
}
