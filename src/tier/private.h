/*
 * What the files of the tier share. No lock is held while a server is waited for, and the tier's
 * lock and a server's are never held together. How items are named, sealed, cut and spread over the
 * servers is a format that machines running different releases share: see docs/cluster.md.
 */
#pragma once

#include <errno.h>
#include <netdb.h>
#include <pthread.h>
#include <stdatomic.h>

#include <larder/base/clock.h>
#include <larder/base/list.h>
#include <larder/base/lock.h>
#include <larder/base/pool.h>
#include <larder/tier/tier.h>

#include "connection.h"

/* The keys, which are constant once derived. */
struct secrets {
	struct tier_name naming;  /* hashes item names; depends on the namespace */
	struct tier_name sealing; /* encrypts and authenticates values */
	struct tier_name reader;  /* marks values with our reader identity */
};

#define MAX_IDLE_CONNECTIONS 16

struct tier_server {
	/* Constant. */
	struct tier *tier;
	struct config_server endpoint;
	char address[CONFIG_HOST_MAX + sizeof("[]:65535")];
	struct tier_name seed; /* keys the hash that ranks this server for an item */
	pthread_t watcher;

	atomic_uint_least64_t hits, misses, rejected, errors, read_bytes, written_bytes;

	struct lock lock; /* guards the rest */
	pthread_cond_t changed;
	char numeric_host[NI_MAXHOST];
	bool probed, up, reported_down, stopping;
	int64_t probe_due;
	int64_t suspect_since; /* when a call timed out; 0 once the next probe has ended */
	bool slow_if_up;    /* a call on this server timed out; it is slow if the probe succeeds */
	int64_t slow_until; /* until then, readers give the server a longer timeout */
	int64_t failed;	    /* when the server last failed */
	unsigned failures;  /* recent failures, which set the delay before the next probe */
	int64_t full_until; /* 0 once the server has taken an item again */
	struct connection *idle[MAX_IDLE_CONNECTIONS];
	size_t idle_count;
};

/* Guarded by the tier's lock. */
struct outbox {
	struct list offers;
	uint64_t bytes; /* waiting, or being sent */
	size_t waiting; /* the length of `offers` */
	struct pool senders;
	pthread_cond_t progress;
	struct tier_validator validator;
	bool open; /* a validator is set, so offers are accepted */
};

/* The thread that renews our leases. Guarded by the tier's lock. */
struct renewer {
	struct list leases; /* in the order in which they are due */
	pthread_t thread;
	pthread_cond_t wake;
	bool started, stopping;
};

struct tier {
	/* Constant. */
	struct secrets secrets;
	unsigned replicas;
	int64_t timeout;
	struct tier_server servers[CONFIG_SERVERS_MAX];
	size_t server_count;

	atomic_uint_least64_t bytes;

	struct lock lock; /* guards the rest */
	pthread_cond_t changed;
	bool shutting_down;
	struct outbox outbox;
	struct renewer renewer;
};

/* tier.c: whether any server is up and has room. Waits while a server is suspect. */
bool tier_takes_items(struct tier *tier);

/* secrets.c */

enum item_kind {
	ITEM_FILE = 'f', /* never stored; pieces and leases are named after the file */
	ITEM_PIECE = 'p',
	ITEM_LEASE = 'l',
	ITEM_SUCCESSORS = 's',
};

int secrets_init(struct secrets *secrets, const struct tier_options *options,
		 struct problem *problem);
void secrets_finish(struct secrets *secrets);
struct tier_name secrets_name(const struct secrets *secrets, enum item_kind kind,
			      const uint64_t *numbers, size_t count, const void *bytes,
			      size_t size);
/* Encrypts the bytes of an item. Returns the size of `*value`, which the caller frees. */
ssize_t secrets_seal(const struct secrets *secrets, const struct tier_name *name, const char *bytes,
		     size_t count, char **value);
/* Decrypts a value. Returns the byte count, or -EBADMSG if it is damaged, foreign or too long. */
ssize_t secrets_unseal(const struct secrets *secrets, const struct tier_name *name,
		       const char *value, size_t size, char *bytes, size_t room);
/* Whether a value that could be unsealed was sealed by the same reader as we are. */
bool secrets_match_reader(const struct secrets *secrets, const struct tier_name *name,
			  const char *value);

/* server.c */

enum server_state {
	SERVER_DOWN,
	SERVER_FULL, /* the server refuses new items, but is still read from */
	SERVER_UP,
};

enum urgency {
	AWAITED, /* a reader waits for the call, so the timeout is short */
	BACKGROUND,
};

int server_start(struct tier_server *server, struct tier *tier,
		 const struct config_server *endpoint);
void server_await_first_probe(struct tier_server *server, int64_t deadline);
void server_begin_stop(struct tier_server *server);
void server_finish(struct tier_server *server);
/* Whether the server is worth asking. Does not wait. */
bool server_is_up(struct tier_server *server);
/* The server's state. After a timeout has made the server suspect, this waits for the probe. */
enum server_state server_state(struct tier_server *server, enum urgency urgency);
/* As connection_call(), and a failure counts against the server. */
int server_call(struct tier_server *server, struct request *request, enum urgency urgency);

/* items.c */

struct item {
	struct tier_name name;
	char *bytes;
	size_t count;	  /* the size of `bytes` on entry, and the item's size on return */
	bool same_reader; /* see secrets_match_reader() */
};

/* Reads an item. Returns -ENOENT on a miss, or -ETIMEDOUT if a server did not answer in time. */
int item_get(struct tier *tier, struct item *item);
void item_put(struct tier *tier, const struct tier_name *name, const char *bytes, size_t count);
/* As item_get(), from one server. */
int item_get_from(struct tier_server *server, struct item *item);
/*
 * Adds an empty item that expires, on the first server that has room. After 0 or -EEXIST, `*server`
 * is the one that has the item. Other errors mean that no server helps.
 */
int item_add(struct tier *tier, const struct tier_name *name, unsigned seconds,
	     struct tier_server **server);
/* Gives an item a new value and life, if the server still has the item. */
void item_replace(struct tier_server *server, const struct tier_name *name, const char *bytes,
		  size_t count, unsigned seconds);
void item_delete(struct tier_server *server, const struct tier_name *name);

/* leases.c */

/* The state of repeated tries to take one lease. */
struct lease_request {
	struct tier_name name;
	int64_t since;		   /* the first try, or the last sign of life from the holder */
	uint64_t holder, renewals; /* as last seen in the lease; start at 0 */
};

int renewer_start(struct tier *tier);
/* Harmless if the thread was not started. */
void renewer_stop(struct tier *tier);
/*
 * Takes a lease, which lasts until tier_withdraw(). Returns -EAGAIN if another machine holds it and
 * is worth waiting for, and another error if the caller is to fetch without a lease.
 */
int lease_take(struct tier *tier, struct lease_request *request, struct tier_lease **lease);

/* pieces.c */
bool range_is_whole_pieces(const struct tier_range *range);
void range_put(struct tier *tier, const struct tier_range *range, const char *bytes);

/* outbox.c */
void outbox_init(struct tier *tier);
