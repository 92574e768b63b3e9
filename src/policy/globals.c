#include "globals.h"

#include <lauxlib.h>
#include <math.h>

#include <larder/base/budget.h>
#include <larder/base/log.h>
#include <larder/base/util.h>

#define WHOAMI	    0
#define MAX_PRINTED 50 /* or a script could crowd the daemon's own messages out of the log */
/* In the registry. */
#define SERVER "larder.server"
#define SERIES "larder.series"

static struct globals *globals_of(lua_State *lua)
{
	return *(struct globals **)lua_getextraspace(lua);
}

static struct script_world *world_of(lua_State *lua)
{
	return globals_of(lua)->world;
}

static void set_count(lua_State *lua, const char *name, uint64_t count)
{
	lua_pushinteger(lua, (lua_Integer)MIN(count, INT64_MAX));
	lua_setfield(lua, -2, name);
}

static void set_number(lua_State *lua, const char *name, double number)
{
	lua_pushnumber(lua, number);
	lua_setfield(lua, -2, name);
}

static int write_state(lua_State *lua)
{
	struct script_state *state = &world_of(lua)->state, new;

	if (lua_isboolean(lua, 1))
		new = (struct script_state){ SCRIPT_BOOLEAN, .integer = lua_toboolean(lua, 1) };
	else if (lua_isinteger(lua, 1))
		new = (struct script_state){ SCRIPT_INTEGER, .integer = lua_tointeger(lua, 1) };
	else if (lua_type(lua, 1) == LUA_TNUMBER)
		new = (struct script_state){ SCRIPT_FLOAT, .number = lua_tonumber(lua, 1) };
	else
		return luaL_typeerror(lua, 1, "number or boolean");
	budget_shield();
	*state = new;
	budget_unshield();
	return 0;
}

static int read_state(lua_State *lua)
{
	const struct script_state *state = &world_of(lua)->state;

	if (state->kind == SCRIPT_BOOLEAN)
		lua_pushboolean(lua, state->integer != 0);
	else if (state->kind == SCRIPT_INTEGER)
		lua_pushinteger(lua, state->integer);
	else
		lua_pushnumber(lua, state->number);
	return 1;
}

static int timeseries(lua_State *lua)
{
	lua_getfield(lua, LUA_REGISTRYINDEX, SERIES);
	return 1;
}

static int series_size(lua_State *lua)
{
	lua_pushinteger(lua, (lua_Integer)world_of(lua)->accesses);
	return 1;
}

/* An index out of range is no error: the paper's scan starts with get(size()), even at 0. */
static int series_get(lua_State *lua)
{
	struct script_world *world = world_of(lua);
	lua_Integer index = luaL_checkinteger(lua, 2);
	struct script_access access;

	if (index < 1 || (uint64_t)index > world->accesses) {
		lua_pushnil(lua);
		return 1;
	}
	budget_shield();
	access = world->access(world, index - 1);
	budget_unshield();
	lua_pushnumber(lua, access.time);
	lua_pushinteger(lua, (lua_Integer)access.number);
	return 2;
}

static bool get_fan(struct script_world *world, size_t index, struct script_fan *fan)
{
	bool found;

	budget_shield();
	found = world->fan(world, index, fan);
	budget_unshield();
	return found;
}

static int larder_fans(lua_State *lua)
{
	struct script_fan fan;

	lua_newtable(lua);
	for (size_t i = 0; get_fan(world_of(lua), i, &fan); i++) {
		lua_createtable(lua, 0, 5);
		set_number(lua, "start", fan.start);
		set_number(lua, "end", fan.end);
		set_number(lua, "finish", fan.end); /* "end" is a keyword */
		set_count(lua, "files", fan.files);
		set_count(lua, "bytes", fan.bytes);
		lua_rawseti(lua, -2, (lua_Integer)i + 1);
	}
	return 1;
}

static int larder_mrc(lua_State *lua)
{
	struct script_world *world = world_of(lua);
	double size = luaL_checknumber(lua, 1), files, bytes;

	luaL_argcheck(lua, !isnan(size), 1, "not a number");
	budget_shield();
	world->miss_ratios(world, size, &files, &bytes);
	budget_unshield();
	lua_pushnumber(lua, files);
	lua_pushnumber(lua, bytes);
	return 2;
}

static int larder_now(lua_State *lua)
{
	lua_pushnumber(lua, world_of(lua)->now);
	return 1;
}

static int print(lua_State *lua)
{
	struct globals *globals = globals_of(lua);
	int count = lua_gettop(lua);
	const char *line;

	if (globals->silent || globals->printed >= MAX_PRINTED)
		return 0;
	lua_pushliteral(lua, "script:");
	for (int i = 1; i <= count; i++) {
		lua_pushliteral(lua, " ");
		luaL_tolstring(lua, i, NULL);
		lua_concat(lua, 3);
	}
	line = lua_tostring(lua, -1);
	/* A __tostring or a finalizer may have printed meanwhile. */
	if (globals->printed++ >= MAX_PRINTED)
		return 0;
	budget_shield();
	log_info("%.500s%s", line, globals->printed == MAX_PRINTED ? " (no more is shown)" : "");
	budget_unshield();
	return 0;
}

/* The table stays the same one, so a script may keep it in a local. */
static void open_servers(lua_State *lua)
{
	lua_pushinteger(lua, WHOAMI);
	lua_setglobal(lua, "whoami");
	lua_newtable(lua);
	lua_newtable(lua);
	set_count(lua, "load", 0);
	lua_pushvalue(lua, -1);
	lua_setfield(lua, LUA_REGISTRYINDEX, SERVER);
	lua_rawseti(lua, -2, WHOAMI);
	lua_pushvalue(lua, -1);
	lua_setglobal(lua, "server");
	lua_setglobal(lua, "servers");
}

void globals_open(lua_State *lua, struct globals *globals)
{
	static const luaL_Reg functions[] = {
		{ "WRstate", write_state },
		{ "WRState", write_state },
		{ "RDstate", read_state },
		{ "RDState", read_state },
		{ "timeseries", timeseries },
		{ "print", print },
		{ 0 },
	};
	static const luaL_Reg series[] = { { "size", series_size }, { "get", series_get }, { 0 } };
	static const luaL_Reg larder[] = {
		{ "fans", larder_fans },
		{ "mrc", larder_mrc },
		{ "now", larder_now },
		{ 0 },
	};

	*(struct globals **)lua_getextraspace(lua) = globals;
	lua_pushglobaltable(lua);
	luaL_setfuncs(lua, functions, 0);
	lua_pop(lua, 1);
	lua_newtable(lua);
	luaL_setfuncs(lua, series, 0);
	lua_setfield(lua, LUA_REGISTRYINDEX, SERIES);
	lua_newtable(lua);
	luaL_setfuncs(lua, larder, 0);
	lua_setglobal(lua, "larder");
	open_servers(lua);
}

void globals_push_server(lua_State *lua)
{
	const struct script_world *world = world_of(lua);

	lua_getfield(lua, LUA_REGISTRYINDEX, SERVER);
	set_count(lua, "cachesize", world->files);
	set_count(lua, "cachebytes", world->bytes);
	set_count(lua, "capacity", world->capacity);
	set_number(lua, "hitratio", world->hit_ratio);
	set_number(lua, "cpu", world->cpu);
	set_number(lua, "memory", world->memory);
}

void globals_describe_file(lua_State *lua, const struct script_file *file)
{
	set_count(lua, "size", file->size);
	set_count(lua, "accesses", file->accesses);
	set_count(lua, "number", file->last.number);
	set_number(lua, "last", file->last.time);
}
