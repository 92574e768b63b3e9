/*
 * What the files of the module prefetch share. Every function needs the tree lock unless its
 * comment says otherwise. "Waits" means that it releases the lock meanwhile, as in locked.h.
 */
#pragma once

#include <larder/evictor/history.h>
#include <larder/evictor/prefetch.h>
#include <larder/prefetch/prefetch.h>
#include <larder/tree/locked.h>

struct bursts;
struct detector;
struct lookahead;
struct outcomes;
struct peers;
struct streams;
struct tasks;

/* What link.c has learned of the way to the backing mount. */
struct link {
	int64_t latency;	/* of a miss while nothing is being prefetched; 0 until measured */
	uint64_t capacity;	/* the bytes that the link moves in that time */
	uint64_t queued_bytes;	/* of the fetch tasks that have not ended */
	uint64_t running_bytes; /* of those that have begun */
};

#define LINK_FIRST_CAPACITY (128 * KIB)

struct prefetch {
	/* Constant. */
	struct tree *tree;
	struct store *store;
	struct evictor *evictor;
	struct tier *tier; /* or NULL */

	/* Guarded by the tree lock. */
	unsigned concurrency;
	int64_t ttl;
	uint64_t max_file_size;
	bool enabled;	/* prefetch.mode is not off */
	bool detecting; /* prefetch.mode is auto */
	struct tasks *tasks;
	struct link link;
	struct lookahead *lookahead;
	struct outcomes *outcomes;
	struct detector *detector;
	struct bursts *bursts;
	struct peers *peers; /* NULL without a tier */
};

/* tasks.c */

enum task_type {
	TASK_FETCH,	     /* a file that the engine has chosen; see evictor_suggest() */
	TASK_LIST_UNKNOWN,   /* a directory, unless it has ever been listed */
	TASK_LIST,	     /* a directory, unless its listing is fresh or would be very long */
	TASK_LIST_FOR_OPENS, /* a small directory whose files will be fetched, unless just listed */
	TASK_REVALIDATE,     /* any node, unless its attributes are fresh */
	TASK_LOOK_UP, /* a name, which may be absent, unless it is fresh; see tasks_add_lookup() */
};

/* Makes the queue, and offers it to the engine. Call without the tree lock. */
int tasks_start(struct prefetch *prefetch);
/* Call without the tree lock. Does nothing if tasks_start() has not succeeded. */
void tasks_stop(struct prefetch *prefetch);
/* Queues a listing of the directory, unless it has been listed or is being listed. */
void tasks_add_listing(struct prefetch *prefetch, struct node *directory);
/*
 * Queues a task other than a fetch for a node that has a name. Such tasks start in their order, and
 * before any fetch. -EALREADY if there is nothing to do, and -EAGAIN if the task is not taken.
 */
int tasks_add(struct prefetch *prefetch, enum task_type type, struct node *node);
/* As tasks_add(), for a TASK_LOOK_UP. It copies `name`. */
int tasks_add_lookup(struct prefetch *prefetch, struct node *directory, const char *name);
/* Whether a task other than a fetch would start soon. */
bool tasks_have_room_for_metadata(const struct prefetch *prefetch);
/* The number of fetches that no worker has taken yet. */
size_t tasks_waiting(const struct prefetch *prefetch);

/* link.c */

struct link_fetch {
	int64_t start;
	uint64_t size, in_flight;
};

/* Takes the latency from the backing module, unless prefetches may be adding to it. */
void link_note_idle(struct prefetch *prefetch);
struct link_fetch link_begin_fetch(struct prefetch *prefetch, uint64_t size);
void link_end_fetch(struct prefetch *prefetch, const struct link_fetch *fetch, bool succeeded);

/* lookahead.c; lookahead.h has its parts */

/* Starts the look-ahead thread. Call without the tree lock. */
int lookahead_start(struct prefetch *prefetch);
/* Call without the tree lock. Does nothing if lookahead_start() has not succeeded. */
void lookahead_stop(struct prefetch *prefetch);
struct lookup_plan lookahead_plan_lookup(struct prefetch *prefetch, struct node *directory,
					 const struct tree_client *client);
void lookahead_note_lookup(struct prefetch *prefetch, struct node *directory, bool found,
			   const struct tree_client *client);
/* Call it when a listing has `missed`, and again without that when the client has the entries. */
void lookahead_note_listing(struct prefetch *prefetch, struct node *directory,
			    const struct tree_client *client, bool missed);
void lookahead_note_cold_open(struct prefetch *prefetch, struct node *file,
			      const struct tree_client *client);
void lookahead_note_read(struct prefetch *prefetch, struct node *file);
/* Call it when a task other than a fetch has ended. */
void lookahead_note_task_end(struct prefetch *prefetch);

/* outcomes.c */

enum guess_kind {
	GUESS_LISTING,
	GUESS_REVALIDATION,
	GUESS_NEIGHBOUR,
	GUESS_KINDS
};

/* Needs no lock. Returns NULL without memory. The result is freed with free(). */
struct outcomes *outcomes_create(void);
/* Counts a listing, revalidation or fetch that is about to be made for no client. */
void outcomes_note_guess(struct prefetch *prefetch, enum guess_kind kind, const struct node *node);
/* Returns whether a client's request is the first to use such a guess about the node. */
bool outcomes_note_use(struct prefetch *prefetch, enum guess_kind kind, const struct node *node);
/* Count a guess, and a use, of the revalidation of a name that need not lead to a node. */
void outcomes_note_name_guess(struct prefetch *prefetch, const struct node *directory,
			      const char *name);
void outcomes_note_name_use(struct prefetch *prefetch, const struct node *directory,
			    const char *name);
struct prefetch_outcomes outcomes_count(struct prefetch *prefetch, enum guess_kind kind);

/* detector.c */

/* Starts the pattern detector's thread. Call without the tree lock. */
int detector_start(struct prefetch *prefetch);
/* Call without the tree lock. Does nothing if detector_start() has not succeeded. */
void detector_stop(struct prefetch *prefetch);
/* Counts an open for reading, hit or miss. */
void detector_note_open(struct prefetch *prefetch, struct node *node);
/* Queues a cold file that a client has mostly read, for the pattern detector to classify. */
void detector_note_read(struct prefetch *prefetch, struct node *node);

/* bursts.c */

/* Starts the thread that replays and saves start-up sets. Call without the tree lock. */
int bursts_start(struct prefetch *prefetch);
/* Saves the present burst. Call without the tree lock, also if bursts_start() has failed. */
void bursts_stop(struct prefetch *prefetch);
/* These four add to the present burst. Their arguments are those of struct tree_observer. */
void bursts_note_miss(struct prefetch *prefetch, struct node *directory, const char *name);
void bursts_note_lookup(struct prefetch *prefetch, struct node *directory, const char *name,
			const struct node *node);
void bursts_note_listing(struct prefetch *prefetch, struct node *directory);
void bursts_note_open(struct prefetch *prefetch, struct node *file, bool cold);
/* Whether a start-up set is being fetched that has the file. Other rules should then not guess. */
bool bursts_explain(const struct prefetch *prefetch, const struct node *file);

/* peers.c */

/* Starts the thread that exchanges predictions through the tier. Call without the tree lock. */
int peers_start(struct prefetch *prefetch);
/* Call without the tree lock. Does nothing if peers_start() has not succeeded. */
void peers_stop(struct prefetch *prefetch);
/* Queues an open for reading. Does nothing without a tier. */
void peers_note_open(struct prefetch *prefetch, const struct node *node, bool cold);

/* walk.c */

enum walk_order {
	WALK_BY_NAME,	  /* as a listing gives them, each directory in its turn: tar, find */
	WALK_FILES_FIRST, /* a directory's files, and then its directories: os.walk() */
	WALK_BY_SUFFIX,	  /* by name, and only files that end alike: *.jpg */
	WALK_BY_NUMBER,	  /* file9, file10 */
	WALK_ORDERS
};

struct walk {
	enum walk_order order;
	const struct node *top; /* the directory not to leave, or NULL */
	/*
	 * If set, the walk lists directories that were never listed, and queues listings of their
	 * siblings here. If NULL, the walk ends at such a directory.
	 */
	struct prefetch *lister;
	int max_moves;	/* the walk gives up after passing so many entries */
	bool only_cold; /* pass over files that are cached or in use */
};

/* The non-empty regular file after `from`, with a reference and a name; or NULL. Waits. */
struct node *walk_next(struct node *from, const struct walk *walk);
/* The directory's first recorded file whose name sorts after `after`, with a reference; or NULL. */
struct node *walk_next_in(struct node *directory, const char *after);
/* Whether a file is neither fully cached nor in use, and so could be prefetched. */
bool walk_is_cold(const struct node *node);

/* streams.c */

/* Needs no lock. Returns NULL without memory. */
struct streams *streams_create(void);
/* Accepts NULL. Needs the tree lock only once a read has been noted. */
void streams_destroy(struct streams *streams);
/* Returns whether the file, which must have a name, continues a trusted stream. Waits. */
bool streams_note_read(struct prefetch *prefetch, struct streams *streams, struct node *node);

/* spread.c */

enum spread {
	SPREAD_UNEVEN,	 /* or else the tree is too large to tell */
	SPREAD_EVEN,	 /* every directory has had about its share of the reads */
	SPREAD_UNLISTED, /* even by estimates; the missing listings have been queued */
};

/*
 * Judges how the cold reads below `top` are spread over its directories. Gives up on a tree of more
 * than `max_files`. Waits.
 */
enum spread spread_judge(struct prefetch *prefetch, struct node *top, double max_files);

/* shuffled_scans.c */

#define MAX_SHUFFLED_SCANS 8

/* The directories that are being read in a shuffled order. It starts as all zero. */
struct shuffled_scans {
	struct shuffled_scan {
		struct node *directory; /* with a reference; NULL if the slot is free */
		bool recursive;		/* the scan covers the subdirectories too */
		struct node *last;	/* the last file that was considered, with a reference */
		uint64_t prepared; /* the id of the directory whose files were suggested last */
		int64_t last_read; /* by clock_monotonic() */
	} scans[MAX_SHUFFLED_SCANS];
	uint32_t reads; /* the number of the latest cold read */
};

/* Ends every scan, and gives up its references. */
void shuffled_scans_finish(struct shuffled_scans *scans);
/* Counts repeats. Call it for every open for reading, hits included. */
void shuffled_scans_note_open(const struct shuffled_scans *scans, struct node *node);
/* Counts a cold read that continued no stream, and may start a scan above the file. Waits. */
void shuffled_scans_note_read(struct prefetch *prefetch, struct shuffled_scans *scans,
			      struct node *node);
/* Suggests some more files of each scan. Returns whether any scan is still going. */
bool shuffled_scans_advance(struct prefetch *prefetch, struct shuffled_scans *scans);
