/*
 * Nodes: the files that an operation refers to, or that the kernel has lately used. All other files
 * are only in the database.
 */
#pragma once

#include <larder/base/list.h>
#include <larder/base/table.h>
#include <larder/tree/locked.h>

/* A value of record.listed: the entries were once complete, but must be checked before use. */
#define LISTED_LONG_AGO 1

/*
 * For this long after we close a file, a server may still have it open. If the file is unlinked
 * meanwhile, it stays on the backing mount under a hidden name.
 */
#define SERVER_CLOSE_DELAY (2 * SECOND)

enum standing {
	NODE_CURRENT, /* the node stands for its id: it has the names, the record and the copy */
	NODE_RETIRED, /* the file was changed or removed from outside */
	NODE_REMOVED, /* the file was removed through this mount */
};

/* The owner and mode of the file that the backing mount last let us read, and when it did. */
struct read_grant {
	uid_t uid;
	gid_t gid;
	mode_t mode;
	int64_t time;
};

/* Attributes that write-back has shown. Sending them moves the ctime, which is no news. */
struct shown_stamp {
	struct timespec ctime, mtime;
	mode_t mode; /* 0 if there is no stamp */
};

/* Tells one state of a directory's entries from another. */
struct listing_version {
	int64_t listed;
	uint64_t entry_changes;
	uint64_t parent; /* the id that ".." shows */
};

/* What the kernel has cached of a directory's entries; src/ops/kernel_listing.h describes it. */
struct kernel_listing {
	enum {
		KERNEL_LISTING_EMPTY,
		KERNEL_LISTING_FILLED,
		KERNEL_LISTING_UNFIT /* filled, but not to be used by a later open */
	} state;
	unsigned readers;
	struct listing_version version;
	int64_t expires; /* by clock_monotonic() */
};

/* `tree` and `id` are constant. The tree lock guards all other fields, the attributes included. */
struct node {
	struct tree *tree;
	uint64_t id;
	struct table_link link;	  /* in tree->nodes while current, then in nodeids.detached */
	struct list all_link;	  /* in tree->all_nodes */
	struct list loaded_link;  /* in nodeids.loaded */
	uint64_t nodeid, lookups; /* the kernel's; both 0 if it does not know the node */
	unsigned references; /* one for all the kernel's lookups, and one for each other holder */
	unsigned requests;   /* of the kernel, between tree_hold() and node_release() */
	enum standing standing;
	struct meta_node record;  /* the attributes, and when they were checked */
	struct saved_node *saved; /* or NULL; see saved.h */
	struct list names;	  /* the last used first */

	unsigned path_refs; /* calls whose path leads through the node */
	unsigned moving;    /* renames and unlinks of the node; new path_refs wait for them */

	/* Our own changes. `edited` and `restamping` last until the new version is known. */
	unsigned changes;		       /* under way */
	unsigned changes_begun, xattr_changes; /* only grow, to show a change during a wait */
	unsigned going_through;	   /* changes that were not deferred, and have not ended */
	bool edited;		   /* the size and mtime may have moved */
	bool restamping;	   /* the ctime may have moved */
	bool lacks_word;	   /* the nodeid or the lookups do not fit into the id's word */
	bool backpointer_verified; /* the stored backpointer is known to match a name */
	bool nameless; /* we removed the last known link of an open file that has others */

	struct shown_stamp shown;

	/* Of a regular file. */
	struct content *content; /* NULL unless the file is open, being changed or being fetched */
	int64_t closed;		 /* when we last closed the file on the backing mount */
	/*
	 * Stats that are under way. A new size in their reply makes the kernel drop its pages,
	 * whereas an invalidation that overtook the reply would make it ignore that size.
	 */
	unsigned getattrs;
	bool keep_open;	    /* the content is held until the kernel forgets the node */
	bool pages_current; /* when the last content went, the kernel's pages matched a full copy */
	bool accesses_unsaved; /* record.accesses or the peeked flag is newer than the database */
	bool in_hit_table;
	bool took_nodeid; /* from an earlier node, whose attributes the kernel may still have */
	uint32_t refused; /* 1 + the client thread that last got ESTALE for the node, or 0 */

	/* Of a symlink. */
	bool link_changed; /* since its text was last read */

	/* Of a directory. */
	uint64_t entry_changes; /* only grows */
	struct kernel_listing kernel_listing;
	bool listing;		      /* a thread is listing it on the backing mount */
	int64_t listing_began;	      /* by clock_monotonic() */
	int64_t last_listed;	      /* record.listed when the kernel last read the directory */
	int64_t last_pass;	      /* when the kernel last began to read the directory */
	unsigned lookups_asked;	      /* of the backing mount, since the last listing */
	unsigned spellings_epoch;     /* the tree's, while tree->spellings has all its names */
	struct read_grant read_grant; /* for a file in the directory; only with a tier */

	struct scan_counts scan_counts; /* belongs to the module prefetch */
};

/* Gives the current node of an id with a reference, reading its record if it is not in RAM. */
int node_load(struct tree *tree, uint64_t id, struct node **node);
/* Makes the current node of an id that has none, with one reference. NULL without memory. */
struct node *node_new(struct tree *tree, uint64_t id, const struct meta_node *record);
/* The current node of an id if it is in RAM, without a reference; or NULL. */
struct node *node_find(const struct tree *tree, uint64_t id);
/* As node_get(), for a node from node_find(). Takes the file back from the hit table. */
struct node *node_use(struct node *node);
/* Writes the record to the database, if the node is current. */
void node_save(struct node *node);
/* Sets a flag in the record, and saves the record. */
void node_mark(struct node *node, enum meta_node_flag flag);
/*
 * Ends the node's time as the current one of its id. It loses its names, and its copy leaves the
 * cache, though open handles go on using the copy.
 */
void node_detach(struct node *node, enum standing standing);
/*
 * Returns -ESTALE for an operation on a node that has lost its name, and notes the race if we
 * removed the file ourselves.
 */
int node_refuse(struct node *node);
/*
 * True for ten seconds after node_refuse() has noted a race. The kernel retries a lookup after
 * ESTALE only once, so during that time files that lose their names get node_keep_open().
 */
bool nodes_are_contended(const struct tree *tree);
/*
 * Opens the file on the backing mount, so that it stays usable without a name until the kernel
 * forgets the node. Waits.
 */
void node_keep_open(struct node *node);
/* Undoes node_keep_open(), if that was called. */
void node_end_keep_open(struct node *node);
/* Notes that one entry fewer leads to the node. With the last entry go the record, pin and copy. */
void node_lose_entry(struct node *node, bool by_us);
/*
 * True for two seconds after we close the node's file on a remote mount, where the server may still
 * have it open.
 */
bool node_was_just_closed(const struct node *node);
/* The node's last used name. NULL for the root, and for a node that has no name in RAM. */
struct name *node_name(const struct node *node);
/* Frees every node, whatever its references. Only for the end of the tree. */
void nodes_free_all(struct tree *tree);
