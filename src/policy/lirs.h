/* The workings of LIRS, for the policies that differ from it only in their settings. */
#pragma once

#include "policy.h"

#define LIRS_HIR       LOCATION_QUEUE /* the queue of resident HIR files, which are evicted first */
#define LIRS_LIR       LOCATION_SECOND_QUEUE /* the LIR files, in LRU order */
#define LIRS_LOCATIONS (LOCATION_BIT(LIRS_HIR) | LOCATION_BIT(LIRS_LIR))

struct lirs_settings {
	double hir_share; /* the fraction of the capacity that is left to HIR files */
	double margin;	  /* how many times sooner a file must return to displace a LIR file */
};

/* Callbacks for a struct policy whose `settings` point to a struct lirs_settings. */
void lirs_insert(struct cache *cache, struct entry *entry, enum location from);
void lirs_adopt(struct cache *cache, struct entry *entry);
void lirs_hit(struct cache *cache, struct entry *entry);
