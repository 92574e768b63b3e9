/* Refuses the settings that need an optional part which this build lacks. */
#include <larder/daemon/daemon.h>

#include <errno.h>

#include <larder/tier/tier.h>

#include "http.h"

int daemon_check_features(const struct config *config, struct problem *problem)
{
	if (*config->tier.servers && !tier_is_built)
		return problem_set(problem, -EINVAL,
				   "tier.servers is set, but this larder was built without the "
				   "shared tier; remove the setting, or install libmemcached and "
				   "libsodium and build with -Dtier=enabled");
	if (*config->metrics.listen && !http_is_built)
		return problem_set(problem, -EINVAL,
				   "metrics.listen is set, but this larder was built without the "
				   "metrics server; use 'larder stats --prometheus' instead, or "
				   "install libmicrohttpd and build with -Dmetrics=enabled");
	return 0;
}
