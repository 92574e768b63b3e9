/* Calls a script's functions, and judges what they return. */
#include <larder/policy/script.h>

#include <errno.h>
#include <lauxlib.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/budget.h>
#include <larder/base/util.h>

#include "globals.h"
#include "hooks.h"
#include "sandbox.h"

struct script {
	char *path, *text;
	struct sandbox sandbox;
	struct globals globals;
	const char *running; /* the function, or NULL for the body */
	bool started, stopped, has_value, has_where;
};

struct source {
	const char *path, *text;
};

/* A first line such as "#!/usr/bin/lua" is left out, as the lua command leaves it. */
static void compile(lua_State *lua, const char *path, const char *text)
{
	const char *slash = strrchr(path, '/');
	const char *name = lua_pushfstring(lua, "@%s", slash ? slash + 1 : path);

	if (*text == '#')
		text += strcspn(text, "\n");
	if (luaL_loadbufferx(lua, text, strlen(text), name, "t") != LUA_OK)
		lua_error(lua);
}

static int only_compile(lua_State *lua)
{
	const struct source *source = lua_touserdata(lua, 1);

	compile(lua, source->path, source->text);
	return 0;
}

int script_check(const char *path, const char *text, struct problem *problem)
{
	struct sandbox sandbox;
	struct problem cause;
	int error;

	sandbox_init(&sandbox);
	error = sandbox_call(&sandbox, only_compile, &(struct source){ path, text }, &cause);
	sandbox_finish(&sandbox);
	if (error)
		return problem_set(problem, -EINVAL, "policy.script %.1000s does not compile: %s",
				   path, cause.text);
	return 0;
}

struct script *script_create(const char *path, const char *text)
{
	struct script *script = malloc(sizeof(*script));

	if (!script)
		return NULL;
	*script = (struct script){ .path = strdup(path), .text = strdup(text) };
	sandbox_init(&script->sandbox);
	if (script->path && script->text)
		return script;
	script_destroy(script);
	return NULL;
}

void script_destroy(struct script *script)
{
	if (!script)
		return;
	sandbox_finish(&script->sandbox);
	free(script->path);
	free(script->text);
	free(script);
}

/* Pushes the function if it is defined. The look-up is raw, since a script may guard _G. */
static bool find_function(lua_State *lua, struct script *script, const char *name)
{
	lua_pushglobaltable(lua);
	lua_pushstring(lua, name);
	if (lua_rawget(lua, -2) == LUA_TNIL) {
		lua_pop(lua, 2);
		return false;
	}
	lua_remove(lua, -2);
	script->running = name;
	return true;
}

static bool call_if_defined(lua_State *lua, struct script *script, const char *name, int results)
{
	if (!find_function(lua, script, name))
		return false;
	budget_renew();
	lua_call(lua, 0, results);
	return true;
}

static double returned_number(lua_State *lua, int index)
{
	if (lua_type(lua, index) != LUA_TNUMBER)
		luaL_error(lua, "it must return a number, not a %s", luaL_typename(lua, index));
	if (isnan(lua_tonumber(lua, index)))
		luaL_error(lua, "it must return a number, not NaN");
	return lua_tonumber(lua, index);
}

/* From the two values at the top of the stack. */
static struct script_demand returned_demand(lua_State *lua)
{
	double amount = lua_isnil(lua, -2) ? 0 : returned_number(lua, -2);
	const char *unit = lua_isnil(lua, -1) ? "files" : lua_tostring(lua, -1);

	if (!unit || (strcmp(unit, "files") != 0 && strcmp(unit, "bytes") != 0))
		luaL_error(lua, "its second result must be \"files\" or \"bytes\"");
	return (struct script_demand){
		.amount = (uint64_t)fmin(fmax(amount, 0), 0x1p63),
		.in_bytes = unit && strcmp(unit, "bytes") == 0,
	};
}

static void start(lua_State *lua, struct script *script)
{
	sandbox_open_libraries(lua);
	globals_open(lua, &script->globals);
	globals_push_server(lua);
	compile(lua, script->path, script->text);
	lua_call(lua, 0, 0);
	hooks_adopt_spelling(lua);
	script->started = true;
}

struct decision {
	struct script *script;
	struct script_demand *demand;
};

static int decide(lua_State *lua)
{
	const struct decision *decision = lua_touserdata(lua, 1);
	struct script *script = decision->script;

	if (!script->started)
		start(lua, script);
	script->has_value = find_function(lua, script, "value");
	script->has_where = find_function(lua, script, "where");
	script->running = NULL;
	globals_push_server(lua);
	if (call_if_defined(lua, script, "load", 1))
		lua_setfield(lua, -2, "load");
	if (call_if_defined(lua, script, "when", 1) && !lua_toboolean(lua, -1))
		return 0;
	if (call_if_defined(lua, script, "howmuch", 2))
		*decision->demand = returned_demand(lua);
	return 0;
}

struct appraisal {
	struct script *script;
	struct script_file *files;
	size_t count;
};

static int appraise(lua_State *lua)
{
	const struct appraisal *appraisal = lua_touserdata(lua, 1);

	globals_push_server(lua);
	if (!find_function(lua, appraisal->script, "value"))
		return luaL_error(lua, "value() is no longer defined");
	for (size_t i = 0; i < appraisal->count; i++) {
		lua_pushvalue(lua, -1);
		lua_createtable(lua, 0, 4);
		globals_describe_file(lua, &appraisal->files[i]);
		lua_call(lua, 1, 1);
		appraisal->files[i].value = returned_number(lua, -1);
		lua_pop(lua, 1);
	}
	return 0;
}

struct placement {
	struct script *script;
	const struct script_file *file;
	bool *to_tier;
};

static int location(lua_State *lua)
{
	const struct placement *placement = lua_touserdata(lua, 1);
	const char *answer;

	globals_push_server(lua);
	if (!find_function(lua, placement->script, "where"))
		return luaL_error(lua, "where() is no longer defined");
	lua_createtable(lua, 0, 4);
	globals_describe_file(lua, placement->file);
	lua_call(lua, 1, 1);
	answer = lua_tostring(lua, -1);
	*placement->to_tier = answer && strcmp(answer, "tier") == 0;
	if (!*placement->to_tier && (!answer || strcmp(answer, "drop") != 0))
		return luaL_error(lua, "it must return \"tier\" or \"drop\"");
	return 0;
}

static int run(struct script *script, struct script_world *world, lua_CFunction function,
	       void *argument, struct problem *problem)
{
	struct problem cause;
	int error;

	script->globals.world = world;
	script->running = NULL;
	error = sandbox_call(&script->sandbox, function, argument, &cause);
	if (!error)
		return 0;
	if (error != -EINVAL || !script->started) {
		sandbox_finish(&script->sandbox);
		script->stopped = true;
		script->has_value = script->has_where = false;
	}
	if (!script->running)
		return problem_set(problem, error, "%.1000s failed: %s", script->path, cause.text);
	return problem_set(problem, error, "%s() in %.1000s failed: %s", script->running,
			   script->path, cause.text);
}

int script_decide(struct script *script, struct script_world *world, struct script_demand *demand,
		  struct problem *problem)
{
	*demand = (struct script_demand){ 0 };
	return run(script, world, decide, &(struct decision){ script, demand }, problem);
}

struct review {
	struct script *script;
	bool has_tier, found;
	struct problem finding;
};

static int review_body(lua_State *lua)
{
	struct review *review = lua_touserdata(lua, 1);

	start(lua, review->script);
	review->found =
		hooks_find_missing(lua, review->script->text, review->has_tier, &review->finding);
	return 0;
}

static bool no_fan(struct script_world *world, size_t index, struct script_fan *fan)
{
	return false;
}

static void all_miss(struct script_world *world, double size, double *files, double *bytes)
{
	*files = *bytes = 1;
}

bool script_review(const struct config *config, struct problem *problem)
{
	struct script_world empty = { .capacity = config->cache.size ?: GIB,
				      .fan = no_fan,
				      .miss_ratios = all_miss };
	struct review review = { .script =
					 script_create(config->policy.script, config->script_text),
				 .has_tier = *config->tier.servers };

	if (!review.script)
		return false;
	review.script->globals.silent = true;
	if (run(review.script, &empty, review_body, &review, problem) == 0 && review.found)
		problem_set(problem, -ENOENT, "policy.script %.200s %s", config->policy.script,
			    review.finding.text);
	script_destroy(review.script);
	return review.found;
}

bool script_has_value(const struct script *script)
{
	return script->has_value;
}

int script_appraise(struct script *script, struct script_world *world, struct script_file *files,
		    size_t count, struct problem *problem)
{
	return run(script, world, appraise, &(struct appraisal){ script, files, count }, problem);
}

bool script_has_where(const struct script *script)
{
	return script->has_where;
}

int script_where(struct script *script, struct script_world *world, const struct script_file *file,
		 bool *to_tier, struct problem *problem)
{
	return run(script, world, location, &(struct placement){ script, file, to_tier }, problem);
}

bool script_is_stopped(const struct script *script)
{
	return script->stopped;
}
