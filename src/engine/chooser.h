/*
 * Picks the policy when policy.name is "auto". Each candidate policy runs in a shadow cache, which
 * is a scaled-down simulation on a sample of the files. The real cache follows the leader, and a
 * rival becomes the leader only when its misses have cost less by more than chance would explain.
 */
#pragma once

#include <larder/policy/cache.h>

struct chooser;

/* Uses only the capacity and the cost of `settings`. Returns NULL without memory. */
struct chooser *chooser_create(const struct cache_settings *settings);
void chooser_destroy(struct chooser *chooser);
void chooser_configure(struct chooser *chooser, const struct cache_settings *settings);

const struct policy *chooser_leader(const struct chooser *chooser);
/* Makes `policy` the leader. Ignores a policy that is not a candidate. */
void chooser_set_leader(struct chooser *chooser, const struct policy *policy);

/*
 * Feeds an access to the shadow caches. `files` is the number of files in the real cache. Returns
 * whether the leader changed.
 */
bool chooser_access(struct chooser *chooser, uint64_t id, uint64_t size, uint64_t files);
/* A file was admitted to the real cache, or changed size there. */
void chooser_admit(struct chooser *chooser, uint64_t id, uint64_t size, uint64_t files);
void chooser_forget(struct chooser *chooser, uint64_t id);

void chooser_save(const struct chooser *chooser, struct stream *stream);
/*
 * Fills a new chooser. Call chooser_configure() after a success, and chooser_destroy() after a
 * failure.
 */
int chooser_load(struct chooser *chooser, struct stream *stream);
