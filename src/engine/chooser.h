/*
 * The mind of `auto`. It runs each candidate policy as a shadow: a small cache of a sample of the
 * files. The lead changes hands only when a rival has missed less by more than chance would
 * explain.
 */
#pragma once

#include <larder/policy/cache.h>

struct chooser;

/* Of the settings it uses the capacity and the cost. NULL without memory. */
struct chooser *chooser_create(const struct cache_settings *settings);
void chooser_destroy(struct chooser *chooser);
void chooser_configure(struct chooser *chooser, const struct cache_settings *settings);

const struct policy *chooser_leader(const struct chooser *chooser);
/* The leader from now on, if it is a candidate. */
void chooser_set_leader(struct chooser *chooser, const struct policy *policy);

/* `files` is how many the real cache holds. Returns whether the leader changed. */
bool chooser_access(struct chooser *chooser, uint64_t id, uint64_t size, uint64_t files);
/* A file was admitted to the real cache, or changed size there. */
void chooser_admit(struct chooser *chooser, uint64_t id, uint64_t size, uint64_t files);
void chooser_forget(struct chooser *chooser, uint64_t id);

void chooser_save(const struct chooser *chooser, struct stream *stream);
/* Fills a new chooser, which must then be configured. After a failure, destroy it. */
int chooser_load(struct chooser *chooser, struct stream *stream);
