/* The workings of LIRS, for the policies that differ from it only in their settings. */
#pragma once

#include "policy.h"

#define LIRS_TRIAL   PLACE_QUEUE	/* its resident HIR files */
#define LIRS_SETTLED PLACE_SECOND_QUEUE /* its LIR files */
#define LIRS_PLACES  (PLACE_BIT(LIRS_TRIAL) | PLACE_BIT(LIRS_SETTLED))

struct lirs_settings {
	double trial_share; /* of the capacity */
	double margin; /* how many times sooner a file must come back to displace a settled one */
};

/* These fit the members of struct policy, whose `settings` are the above. */
void lirs_insert(struct cache *cache, struct entry *entry, enum place from);
void lirs_adopt(struct cache *cache, struct entry *entry);
void lirs_hit(struct cache *cache, struct entry *entry);
