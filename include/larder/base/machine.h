/* How busy this machine is, from /proc. What cannot be read counts as 0. */
#pragma once

#include <stdint.h>

/* Start with all zeros. */
struct machine {
	double cpu;	      /* the share of all processors in use since the last update */
	double memory;	      /* the share that is not available */
	uint64_t busy, total; /* the kernel's processor times at the last update */
};

void machine_update(struct machine *machine);
