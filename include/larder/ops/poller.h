/*
 * The poller is the thread that lets files under passthrough grow. The kernel reads those without a
 * request, so a reader at the end of one would never make larder look at the backing file.
 */
#pragma once

#include <larder/tree/tree.h>

struct poller;

/* `tree` must outlive the poller. */
int poller_start(struct tree *tree, struct poller **poller);
/* Waits for the thread to end, and frees the poller. Accepts NULL. */
void poller_stop(struct poller *poller);
