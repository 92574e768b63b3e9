/*
 * Takes the place of script.c in a build without Lua. script_check() refuses every script, so no
 * struct script ever exists.
 */
#include <larder/policy/script.h>

#include <errno.h>

int script_check(const char *path, const char *text, struct problem *problem)
{
	return problem_set(problem, -EINVAL,
			   "policy.script is set, but this larder was built without Lua; remove "
			   "the setting, or install Lua 5.4 and build with -Dlua=enabled");
}

bool script_review(const struct config *config, struct problem *problem)
{
	return false;
}

struct script *script_create(const char *path, const char *text)
{
	return NULL;
}

void script_destroy(struct script *script)
{
}

int script_decide(struct script *script, struct script_world *world, struct script_demand *demand,
		  struct problem *problem)
{
	return -ENOTSUP;
}

bool script_has_value(const struct script *script)
{
	return false;
}

int script_appraise(struct script *script, struct script_world *world, struct script_file *files,
		    size_t count, struct problem *problem)
{
	return -ENOTSUP;
}

bool script_has_where(const struct script *script)
{
	return false;
}

/* NOLINTBEGIN(readability-non-const-parameter): the signature is that of script.h */
int script_where(struct script *script, struct script_world *world, const struct script_file *file,
		 bool *to_tier, struct problem *problem)
/* NOLINTEND(readability-non-const-parameter) */
{
	return -ENOTSUP;
}

bool script_is_stopped(const struct script *script)
{
	return true;
}
