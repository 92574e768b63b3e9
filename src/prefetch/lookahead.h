/*
 * The guesses that need no memory of earlier runs: a listing in place of lookups (lookups.c),
 * listings ahead of a walker (walkers.c), and small neighbours (neighbours.c).
 *
 * A client's thread counts what the client does (activity.c), and queues a note when that calls for
 * more. The look-ahead thread (lookahead.c) takes the notes, and is the only one to touch walkers
 * and neighbours, so those stay as they are while it waits. Locking is as in private.h.
 */
#pragma once

#include <larder/base/list.h>
#include <larder/base/table.h>

#include "private.h"

/* activity.c */

/* What is counted of a client or a directory is forgotten after a pause this long. */
#define ACTIVITY_PAUSE (3 * SECOND)

/* A client that has looked up so many missing names is searching. */
#define ABSENT_OF_A_SEARCH 3

/* The threads of a process, and the processes with one parent, count as one client. */
struct client_activity {
	uint32_t id;		 /* the parent */
	int64_t last;		 /* by clock_monotonic() */
	unsigned absent;	 /* lookups of names that do not exist */
	unsigned listing_credit; /* see lookups.c */
	unsigned neighbours, neighbours_used;
	uint64_t neighbour_bytes;
};

struct directory_activity {
	uint64_t id;
	int64_t last;	 /* by clock_monotonic() */
	uint32_t reader; /* the client that last opened a cold file here */
	unsigned lookups, misses;
	unsigned reads;	  /* of small cold files */
	uint64_t endings; /* of those files' names, as a set of hashes */
	int64_t relisted; /* when a lookup last had the directory listed, or 0 */
	bool timing;	  /* that listing has not ended yet */
	bool visited;	  /* a client has listed the directory, or looked up several names in it */
};

struct activity {
	struct client_activity clients[61];
	struct directory_activity directories[2039];
};

/* These note that the client or directory is in use now. Another may take the slot at any wait. */
struct client_activity *activity_of_client(struct activity *activity, uint32_t id, int64_t now);
struct directory_activity *activity_in(struct activity *activity, const struct node *directory,
				       int64_t now);
/* These note nothing, and return NULL if there has been no use lately. */
struct client_activity *activity_find_client(struct activity *activity, uint32_t id);
struct directory_activity *activity_find_directory(struct activity *activity,
						   const struct node *directory);

/* frontier.c */

/* A directory that a walker has not finished with. */
struct frontier_entry {
	struct list link;
	struct table_link by_id;
	struct node *directory; /* with a reference */
	bool requested;		/* a listing was queued, or was not needed */
	bool expanded;		/* the subdirectories have been added */
	bool visited;
};

/* The directories that a walker may come to, in the likeliest order. */
struct frontier {
	struct list entries;
	struct list cursor; /* a link in `entries`: where the walker was last seen */
	struct table by_id;
};

int frontier_init(struct frontier *frontier);
void frontier_finish(struct frontier *frontier);
struct frontier_entry *frontier_find(const struct frontier *frontier, const struct node *directory);
/* The entry after `link`, or before it, passing over the cursor. NULL at the end. */
struct frontier_entry *frontier_next(const struct frontier *frontier, const struct list *link,
				     bool backward);
void frontier_remove(struct frontier *frontier, struct frontier_entry *entry);
/* Puts the cursor just before the entry. */
void frontier_seek(struct frontier *frontier, struct frontier_entry *entry);
/*
 * Adds the recorded subdirectories whose names sort after `after`, behind `place`. A full frontier
 * first drops entries that the cursor has passed. Waits.
 */
void frontier_add_children(struct frontier *frontier, struct node *directory, const char *after,
			   struct list *place);

/* walkers.c */

#define MAX_WALKERS    4
#define WALKER_THREADS 16

struct walker {
	bool active;
	uint32_t client, last_thread;
	struct frontier frontier;
	int64_t last_visit, pace; /* the pace is the mean time between visits */
	unsigned window;	  /* how many entries from the cursor may be listed */
	unsigned allowance;	  /* for listings, in units of listing_weight() */
	int depth_first;	  /* votes; breadth-first if negative */
	unsigned going_back;	  /* for so many visits, the window also extends backward */
	unsigned picking;	  /* rises with each jump by lookups, and falls with other visits */
	uint64_t last_directory;  /* its id */
	/* For each thread, hashed: the id of its last directory, if that had subdirectories. */
	uint64_t could_descend[WALKER_THREADS];
};

struct visit {
	struct node *directory;
	struct tree_client client;
	bool missed;
	bool by_lookups; /* rather than by a listing */
};

/* Whether a walk by the client is being followed. */
bool walkers_include(const struct walker walkers[MAX_WALKERS], uint32_t client);
/* Waits. */
void walkers_note_visit(struct prefetch *prefetch, const struct visit *visit);
/* Queues listings. Returns when to call it again at the latest, or FOREVER. Waits. */
int64_t walkers_advance(struct prefetch *prefetch);
void walkers_finish(struct walker walkers[MAX_WALKERS]);

/* neighbours.c */

#define MAX_NEIGHBOURHOODS 16

/* The small cold files of a directory in which a client has read several. */
struct neighbourhood {
	struct node *directory; /* with a reference; NULL if the slot is free */
	int64_t last_read;
	struct neighbour {
		struct node *file; /* with a reference; NULL once it has been dealt with */
		uint64_t size, ending;
	} * files; /* the smallest first */
	size_t count;
};

void neighbours_note_open(struct prefetch *prefetch, struct node *file, uint32_t client);
/* Counts a cold read, and returns whether to call neighbours_begin() for the file's directory. */
bool neighbours_note_read(struct prefetch *prefetch, struct node *file);
/* Waits. */
void neighbours_begin(struct prefetch *prefetch, struct node *directory);
/* Suggests files. Returns when to call it again at the latest, or FOREVER. */
int64_t neighbours_advance(struct prefetch *prefetch);
void neighbours_finish(struct neighbourhood neighbourhoods[MAX_NEIGHBOURHOODS]);

/* lookups.c */

/* Counts a lookup that missed. */
struct lookup_plan lookups_note_miss(struct prefetch *prefetch, struct node *directory,
				     uint32_t client);
/* Counts a lookup that has been answered. Returns whether it makes the directory visited. */
bool lookups_note_answer(struct prefetch *prefetch, struct node *directory, bool found,
			 uint32_t client);
/* May queue a listing of the directory that shares the file's name up to its first dot. */
void lookups_note_cold_open(struct prefetch *prefetch, struct node *file, uint32_t client_id);

/* lookahead.c */

#define MAX_NOTES 256

/* Guarded by the tree lock. */
struct lookahead {
	pthread_t thread;
	pthread_cond_t wake;
	bool stopping;
	bool idle; /* there is no walker and no neighbourhood */
	bool due;  /* something has happened since the thread last advanced them */
	struct note {
		enum {
			NOTE_VISIT,
			NOTE_NEIGHBOURS
		} type;
		struct visit visit; /* with a reference to the directory */
	} notes[MAX_NOTES];	    /* a ring */
	size_t first, count;

	struct activity activity;
	int64_t listing_time; /* a moving average over small directories; 0 until measured */
	struct walker walkers[MAX_WALKERS];
	struct neighbourhood neighbourhoods[MAX_NEIGHBOURHOODS];
	int64_t last_suggestion; /* of a neighbour */
};
