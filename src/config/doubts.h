/*
 * Values that are valid, but may not mean what their writer thought. Each function is the `doubt`
 * of a struct config_type.
 */
#pragma once

#include "keys.h"

config_doubter config_doubt_address, config_doubt_globs, config_doubt_latency, config_doubt_path,
	config_doubt_rate, config_doubt_ratio, config_doubt_servers, config_doubt_size,
	config_doubt_size_limit, config_doubt_text, config_doubt_time;
