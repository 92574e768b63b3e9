/* The table of policies. A new policy is declared in policy.h and listed here. */
#include "policy.h"

#include <string.h>

static const struct policy *const policies[] = {
	&policy_lvct, &policy_arc,  &policy_ilvct, &policy_lru,	   &policy_lfu,
	&policy_fifo, &policy_ms,   &policy_gdsf,  &policy_s3fifo, &policy_sieve,
	&policy_lrfu, &policy_lirs, &policy_loop,  &policy_lcmp,   &policy_fan,
};

const struct policy *policy_at(size_t index)
{
	return index < ARRAY_SIZE(policies) ? policies[index] : NULL;
}

const struct policy *policy_find(const char *name)
{
	for (size_t i = 0; i < ARRAY_SIZE(policies); i++)
		if (strcmp(policies[i]->name, name) == 0)
			return policies[i];
	return NULL;
}

const char *policy_name(const struct policy *policy)
{
	return policy->name;
}
