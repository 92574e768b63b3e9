/* The queue from the store to its evictor. Its functions are in <larder/store/eviction.h>. */
#pragma once

#include <larder/store/eviction.h>

struct event_queue {
	struct store_event *filling; /* takes new events */
	struct store_event *taken;   /* the evictor reads these without the store lock */
	size_t count;		     /* of the events in `filling` */
	bool overflowed;	     /* a size event was dropped */
	bool attached;		     /* there is an evictor */
	bool stopping;		     /* the evictor has been told to stop */
	bool urgent;		     /* the evictor is to run a round without sleeping first */
	pthread_cond_t wake;
};

/* Counts the opens that the hit table has answered, and queues their events. */
void events_take_hits(struct store *store);
