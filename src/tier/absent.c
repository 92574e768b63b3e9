/*
 * Takes the place of the whole module in a build without libmemcached or libsodium. tier_create()
 * fails, so no struct tier ever exists.
 */
#include <larder/tier/tier.h>

#include <errno.h>

const bool tier_is_built = false;

/* NOLINTBEGIN(readability-non-const-parameter): the signatures are those of tier.h */

int tier_create(const struct tier_options *options, struct tier **tier, struct problem *problem)
{
	return problem_set(problem, -EINVAL, "this larder was built without the shared tier");
}

void tier_begin_shutdown(struct tier *tier)
{
}

void tier_destroy(struct tier *tier)
{
}

bool tier_is_up(struct tier *tier)
{
	return false;
}

struct tier_file tier_file_of(const struct tier *tier, const char *path,
			      const struct version *version)
{
	return (struct tier_file){ 0 };
}

bool tier_file_equal(const struct tier_file *a, const struct tier_file *b)
{
	return false;
}

int tier_read(struct tier *tier, struct tier_range *range, char **bytes)
{
	return -ENOENT;
}

int tier_read_as_reader(struct tier *tier, const struct tier_file *file, char **bytes)
{
	return -ENOENT;
}

void tier_offer(struct tier *tier, struct tier_range *range, const char *bytes)
{
}

bool tier_await_room(struct tier *tier)
{
	return false;
}

void tier_withdraw(struct tier *tier, struct tier_range *range)
{
}

void tier_set_validator(struct tier *tier, const struct tier_validator *validator)
{
}

ssize_t tier_get_successors(struct tier *tier, const char *path, char paths[TIER_SUCCESSORS_MAX])
{
	return -ENOENT;
}

void tier_put_successors(struct tier *tier, const char *path, const char *paths, size_t size)
{
}

uint64_t tier_bytes(const struct tier *tier)
{
	return 0;
}

bool tier_server_stats(struct tier *tier, size_t index, struct tier_server_stats *stats)
{
	return false;
}

/* NOLINTEND(readability-non-const-parameter) */
