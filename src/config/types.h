/* The kinds of value that a setting can have. */
#pragma once

#include "keys.h"

extern const struct config_type config_type_address;
extern const struct config_type config_type_capacity;
extern const struct config_type config_type_choice;
extern const struct config_type config_type_concurrency;
extern const struct config_type config_type_count;
extern const struct config_type config_type_delay;
extern const struct config_type config_type_globs;
extern const struct config_type config_type_hit_ratio;
extern const struct config_type config_type_latency;
extern const struct config_type config_type_name;
extern const struct config_type config_type_path;
extern const struct config_type config_type_rate;
extern const struct config_type config_type_replicas;
extern const struct config_type config_type_servers;
extern const struct config_type config_type_share;
extern const struct config_type config_type_share_limit;
extern const struct config_type config_type_size;
extern const struct config_type config_type_size_limit;
extern const struct config_type config_type_text;
extern const struct config_type config_type_timeout;
extern const struct config_type config_type_ttl;
extern const struct config_type config_type_uids;
extern const struct config_type config_type_watermark;
