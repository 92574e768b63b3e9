/* The name reclaimer: the thread that deletes the records of names that are no longer wanted. */
#pragma once

#include <larder/tree/tree.h>

int reclaimer_start(struct tree *tree);
/* Finishes the queued purges, and ends the thread, if there is one. */
void reclaimer_stop(struct tree *tree);
