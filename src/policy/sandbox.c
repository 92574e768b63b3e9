#include "sandbox.h"

#include <errno.h>
#include <lauxlib.h>
#include <lualib.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/budget.h>
#include <larder/base/clock.h>
#include <larder/base/util.h>

#define MEMORY_LIMIT (64 * MIB)
#define TIME_LIMIT   SECOND

struct block {
	struct list link;
	max_align_t bytes[];
};

/* A script of many tiny objects must pay for our header, and for malloc's. */
static size_t charge(size_t size)
{
	return size ? round_up(sizeof(struct block) + size + sizeof(size_t), 16) : 0;
}

static void *resize(struct sandbox *sandbox, struct block *old, size_t old_size, size_t size)
{
	size_t others = sandbox->used - charge(old_size);
	struct block *block = NULL;

	if (size > MEMORY_LIMIT || others + charge(size) > MEMORY_LIMIT)
		return NULL;
	if (old)
		list_remove(&old->link);
	if (size)
		block = realloc(old, sizeof(*block) + size);
	else
		free(old);
	if (size && !block) {
		if (old)
			list_append(&sandbox->blocks, &old->link);
		return NULL;
	}
	sandbox->used = others + charge(size);
	if (!block)
		return NULL;
	list_append(&sandbox->blocks, &block->link);
	return block->bytes;
}

static void *allocate(void *context, void *bytes, size_t old_size, size_t size)
{
	budget_shield();
	if (bytes)
		bytes = resize(context, container_of(bytes, struct block, bytes), old_size, size);
	else
		bytes = resize(context, NULL, 0, size);
	budget_unshield();
	return bytes;
}

void sandbox_init(struct sandbox *sandbox)
{
	*sandbox = (struct sandbox){ 0 };
	list_init(&sandbox->blocks);
}

void sandbox_finish(struct sandbox *sandbox)
{
	for (struct list *link = sandbox->blocks.next, *next; link != &sandbox->blocks;
	     link = next) {
		next = link->next;
		free(container_of(link, struct block, link));
	}
	sandbox_init(sandbox);
}

struct call {
	struct sandbox *sandbox;
	lua_CFunction function;
	void *argument;
	int status;
	const char *message; /* in the interpreter, until it next runs */
};

static void run_call(void *argument)
{
	struct call *call = argument;
	lua_State *lua = call->sandbox->lua ?: lua_newstate(allocate, call->sandbox);

	call->sandbox->lua = lua;
	if (!lua)
		return;
	lua_settop(lua, 0);
	lua_pushcfunction(lua, call->function);
	lua_pushlightuserdata(lua, call->argument);
	call->status = lua_pcall(lua, 1, 0, 0);
	if (call->status != LUA_OK && lua_type(lua, -1) == LUA_TSTRING)
		call->message = lua_tostring(lua, -1);
}

int sandbox_call(struct sandbox *sandbox, lua_CFunction function, void *argument,
		 struct problem *problem)
{
	struct call call = { sandbox, function, argument, LUA_ERRMEM, "an error with no message" };
	int error = budget_run(TIME_LIMIT, run_call, &call);

	if (error == -ETIME)
		return problem_set(problem, error, "it ran for more than a second");
	if (error)
		return problem_set(problem, -EAGAIN, "cannot set a timer: %s", strerror(-error));
	if (call.status == LUA_ERRMEM)
		return problem_set(problem, -ENOMEM, "it needs more than %d MiB of memory",
				   (int)(MEMORY_LIMIT / MIB));
	return call.status == LUA_OK ? 0 : problem_set(problem, -EINVAL, "%.500s", call.message);
}

void sandbox_open_libraries(lua_State *lua)
{
	/* No coroutines: up to Lua 5.4.4, closing a chain of them overflows the C stack. */
	static const luaL_Reg libraries[] = {
		{ LUA_GNAME, luaopen_base },	    { LUA_MATHLIBNAME, luaopen_math },
		{ LUA_STRLIBNAME, luaopen_string }, { LUA_TABLIBNAME, luaopen_table },
		{ LUA_UTF8LIBNAME, luaopen_utf8 },
	};
	/* load() would take bytecode, which Lua does not verify. */
	static const char *const removed[] = { "dofile", "load", "loadfile", "print" };

	for (size_t i = 0; i < ARRAY_SIZE(libraries); i++) {
		luaL_requiref(lua, libraries[i].name, libraries[i].func, true);
		lua_pop(lua, 1);
	}
	for (size_t i = 0; i < ARRAY_SIZE(removed); i++) {
		lua_pushnil(lua);
		lua_setglobal(lua, removed[i]);
	}
	/* So that a simulation can be repeated. */
	lua_getglobal(lua, LUA_MATHLIBNAME);
	lua_getfield(lua, -1, "randomseed");
	lua_pushinteger(lua, 0);
	lua_call(lua, 1, 0);
	lua_pop(lua, 1);
}
