/*
 * The seam in front of all I/O on the cache and on the backing mount. Tests link their own
 * seam_fault() to fail any one call; the installed binary has none to inject.
 */
#pragma once

enum seam {
	SEAM_CACHE,
	SEAM_BACKING,
	SEAM_PENDING /* the journal of write-back and its files, and each step of a send */
};

/*
 * Called before each I/O call, on any thread. Returns 0, or a negative errno to fail the call with.
 */
int seam_fault(enum seam seam);
