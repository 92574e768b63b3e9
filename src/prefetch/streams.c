/*
 * Detecting sequential streams, in which files are read in one of the orders of walk.c. A stream is
 * known by the file that it has got to and not by who reads, so it may be one program, a pool of
 * threads or a process for each file.
 */
#include "private.h"

#include <stdlib.h>
#include <string.h>

#define MAX_STREAMS 32
/* A stream that has shown no order yet is forgotten after so many other reads. */
#define NEW_STREAM_LIFE 8
/*
 * A stream gains credit for each step, and loses some for each read near it that no stream
 * explains: random reads hit a step now and then. Each step beyond trust doubles the files ahead.
 */
#define STEP_CREDIT	2
#define TRUSTED		(2 * STEP_CREDIT)
#define MAX_CREDIT	(8 * STEP_CREDIT)
#define FIRST_AHEAD	8
#define MAX_AHEAD	64
#define MAX_BYTES_AHEAD (256 * MIB)
/* Every cold read starts a stream, so one that has shown no order yet must be cheap. */
#define SHORT_WALK 6
#define LONG_WALK  256
/*
 * A directory is listed, to see whether it is read in order, after this many reads in a row whose
 * names rise.
 */
#define RISES_TO_LIST 2

struct sequential_stream {
	struct node *last; /* the last file read; NULL if the slot is free */
	struct node *top;  /* the lowest directory that holds all its files */
	uint64_t used;	   /* streams->reads at the stream's last step */
	unsigned credit, rises;
	unsigned orders; /* a bit for each walk_order that the latest steps fit */

	/* The files that have been suggested and not yet read, in order. */
	struct suggestion {
		uint64_t id, size;
	} ahead[MAX_AHEAD];
	size_t ahead_count;
	struct node *front; /* the last file of `ahead`, or NULL */
	/* What would be the next step in each order: the next file, and the next cold one. */
	uint64_t next[WALK_ORDERS][2];
};

struct streams {
	struct sequential_stream streams[MAX_STREAMS];
	uint64_t reads;
};

struct streams *streams_create(void)
{
	return calloc(1, sizeof(struct streams));
}

static void hold(struct node **slot, struct node *node)
{
	struct node *old = *slot;

	*slot = node ? node_get(node) : NULL;
	node_put(old);
}

static void clear(struct sequential_stream *stream)
{
	node_put(stream->last);
	node_put(stream->top);
	node_put(stream->front);
	*stream = (struct sequential_stream){ 0 };
}

void streams_destroy(struct streams *streams)
{
	for (size_t i = 0; streams && i < MAX_STREAMS; i++)
		clear(&streams->streams[i]);
	free(streams);
}

static struct node *parent_of(const struct node *node)
{
	return node ? node_parent(node) : NULL;
}

static bool is_below(const struct node *node, const struct node *directory)
{
	while (node && node != directory)
		node = parent_of(node);
	return node;
}

/*
 * Works out the next step in each order from recorded entries alone, so that a wrong stream costs
 * the backing mount nothing.
 */
static void predict_next(struct sequential_stream *stream)
{
	for (enum walk_order order = 0; order < WALK_ORDERS; order++) {
		struct walk walk = { .order = order,
				     .max_moves = stream->credit ? LONG_WALK : SHORT_WALK };
		struct node *next = walk_next(stream->last, &walk);

		stream->next[order][0] = stream->next[order][1] = next ? node_id(next) : 0;
		if (next && !stream->ahead_count && !walk_is_cold(next)) {
			walk.only_cold = true;
			hold(&next, NULL);
			next = walk_next(stream->last, &walk);
			stream->next[order][1] = next ? node_id(next) : 0;
		}
		node_put(next);
	}
}

static unsigned orders_leading_to(const struct sequential_stream *stream, uint64_t id)
{
	unsigned orders = 0;

	for (enum walk_order order = 0; order < WALK_ORDERS; order++)
		if (stream->next[order][0] == id || stream->next[order][1] == id)
			orders |= 1U << order;
	return orders;
}

static ssize_t position_ahead(const struct sequential_stream *stream, uint64_t id)
{
	for (size_t i = 0; i < stream->ahead_count; i++)
		if (stream->ahead[i].id == id)
			return (ssize_t)i;
	return -1;
}

static void suggest_more(struct prefetch *prefetch, struct sequential_stream *stream)
{
	const struct walk walk = { .order = __builtin_ctz(stream->orders),
				   .top = stream->top,
				   .lister = prefetch,
				   .max_moves = LONG_WALK,
				   .only_cold = true };
	size_t most = MIN(FIRST_AHEAD << (stream->credit - TRUSTED) / STEP_CREDIT, MAX_AHEAD);
	uint64_t room = MIN(store_room(prefetch->store).capacity / 8, MAX_BYTES_AHEAD);
	uint64_t bytes = 0;

	assert(stream->orders && stream->credit >= TRUSTED);
	for (size_t i = 0; i < stream->ahead_count; i++)
		bytes += stream->ahead[i].size;
	while (stream->ahead_count < most && bytes < room) {
		struct node *next =
			walk_next(stream->ahead_count ? stream->front : stream->last, &walk);

		if (!next)
			break;

		uint64_t size = node_size(next);

		node_put(stream->front);
		stream->front = next;
		stream->ahead[stream->ahead_count++] = (struct suggestion){ node_id(next), size };
		bytes += size;
		backpointer_save(next);
		evictor_suggest(prefetch->evictor, node_id(next), size, ENGINE_BY_STREAM);
	}
}

/* Threads of a pool finish out of turn, so only what is far behind counts as passed over. */
static void drop_read(struct sequential_stream *stream, size_t position)
{
	size_t passed = position > MAX_AHEAD / 4 ? position - MAX_AHEAD / 4 : 0;

	memmove(stream->ahead + position, stream->ahead + position + 1,
		(--stream->ahead_count - position) * sizeof(*stream->ahead));
	stream->ahead_count -= passed;
	memmove(stream->ahead, stream->ahead + passed,
		stream->ahead_count * sizeof(*stream->ahead));
}

static void take_step(struct prefetch *prefetch, struct sequential_stream *stream,
		      struct node *node)
{
	unsigned orders = orders_leading_to(stream, node_id(node));
	ssize_t position = position_ahead(stream, node_id(node));
	unsigned before = stream->orders;

	if (orders)
		stream->orders = orders & before ? orders & before : orders;
	/* What lies ahead was chosen for the order that was first among those that fitted. */
	if (before && __builtin_ctz(before) != __builtin_ctz(stream->orders))
		stream->ahead_count = 0;
	else if (position >= 0)
		drop_read(stream, position);
	stream->credit = MIN(stream->credit + STEP_CREDIT, MAX_CREDIT);
	hold(&stream->last, node);
	while (parent_of(stream->top) && !is_below(node, stream->top))
		hold(&stream->top, parent_of(stream->top));
	if (stream->credit >= TRUSTED)
		suggest_more(prefetch, stream);
	predict_next(stream);
}

static struct sequential_stream *find_follower(struct streams *streams, const struct node *node)
{
	struct sequential_stream *best = NULL;

	for (struct sequential_stream *stream = streams->streams;
	     stream < streams->streams + MAX_STREAMS; stream++) {
		if (!stream->credit && streams->reads - stream->used > NEW_STREAM_LIFE)
			clear(stream);
		if (stream->last && (!best || stream->credit > best->credit) &&
		    (position_ahead(stream, node_id(node)) >= 0 ||
		     orders_leading_to(stream, node_id(node))))
			best = stream;
	}
	return best;
}

static struct sequential_stream *latest_in(struct streams *streams, const struct node *directory)
{
	struct sequential_stream *latest = NULL;

	for (struct sequential_stream *stream = streams->streams;
	     stream < streams->streams + MAX_STREAMS; stream++)
		if (parent_of(stream->last) == directory &&
		    (!latest || stream->used > latest->used))
			latest = stream;
	return latest;
}

static unsigned count_rises(struct streams *streams, const struct node *node)
{
	const struct sequential_stream *before = latest_in(streams, parent_of(node));

	if (!before)
		return 0;

	const char *earlier = node_basename(before->last);
	const char *name = node_basename(node);

	return strcmp(earlier, name) < 0 || strverscmp(earlier, name) < 0 ? before->rises + 1 : 0;
}

static void discredit(struct streams *streams, const struct node *unexplained)
{
	for (struct sequential_stream *stream = streams->streams;
	     stream < streams->streams + MAX_STREAMS; stream++)
		if (stream->credit && is_below(unexplained, stream->top) && --stream->credit == 0)
			clear(stream);
}

static void start_stream(struct streams *streams, struct node *node, unsigned rises)
{
	struct sequential_stream *oldest = streams->streams;

	for (struct sequential_stream *stream = streams->streams;
	     stream < streams->streams + MAX_STREAMS; stream++)
		if (stream->used < oldest->used)
			oldest = stream;
	clear(oldest);
	hold(&oldest->last, node);
	hold(&oldest->top, parent_of(node));
	oldest->used = streams->reads;
	oldest->rises = rises;
	predict_next(oldest);
}

/* A directory may have been listed since a stream last looked, or may be worth listing now. */
static struct sequential_stream *find_by_looking_again(struct streams *streams, struct node *node,
						       unsigned rises)
{
	struct node *directory = node_get(parent_of(node));

	if (rises >= RISES_TO_LIST)
		relist_if_unknown(directory, false);
	for (struct sequential_stream *stream = streams->streams;
	     stream < streams->streams + MAX_STREAMS; stream++)
		if (stream->last && streams->reads - stream->used <= NEW_STREAM_LIFE &&
		    (!stream->next[WALK_BY_NAME][0] || !stream->next[WALK_FILES_FIRST][0]) &&
		    (stream->credit || stream->used + 1 == streams->reads ||
		     parent_of(stream->last) == directory))
			predict_next(stream);
	node_put(directory);
	return find_follower(streams, node);
}

bool streams_note_read(struct prefetch *prefetch, struct streams *streams, struct node *node)
{
	assert_locked(tree_lock(prefetch->tree));
	streams->reads++;

	unsigned rises = count_rises(streams, node);
	struct sequential_stream *stream = find_follower(streams, node);

	if (!stream)
		stream = find_by_looking_again(streams, node, rises);
	if (!node_parent(node))
		return false;
	if (!stream) {
		discredit(streams, node);
		start_stream(streams, node, rises);
		return false;
	}
	stream->used = streams->reads;
	stream->rises = rises;
	take_step(prefetch, stream, node);
	return stream->credit >= TRUSTED;
}
