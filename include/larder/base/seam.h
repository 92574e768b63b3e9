/*
 * The seam in front of all I/O on the cache and on the backing mount. Tests link their own
 * seam_fault() to fail any one call; the installed binary has none to inject.
 */
#pragma once

enum seam {
	SEAM_CACHE,
	SEAM_BACKING
};

/* Asked before each call: 0 to make it, or the negative errno to fail it with. Any thread. */
int seam_fault(enum seam seam);
