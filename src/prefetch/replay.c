/*
 * Replaying a start-up set ahead of the client that seems to repeat it.
 *
 * One name proves little, since `cat` may read a file that a compiler also reads. So a replay has
 * two tracks, each of which has to earn trust: names are revalidated as the client uses names in
 * the set's order, and files are fetched as it opens cold files in that order. Evidence widens a
 * track's window, the bytes that may have been asked for and not yet used. Only the client moves a
 * window on, so a replay stops when the client does.
 */
#include "bursts.h"

#include <sched.h>
#include <stdlib.h>

#define TRUSTED	     3
#define MAX_EVIDENCE 10
/* A member is in order if it comes at most this far after the last, and an eighth of the set. */
#define MAX_NAME_STEP 16
#define MAX_FILE_STEP 64

/* Until the names are trusted, only this many are revalidated ahead, and none by a listing. */
#define NAMES_UNTRUSTED 8
/* The windows of a track that has just become trusted. Further evidence doubles them. */
#define FIRST_NAME_WINDOW (64 * KIB)
#define FIRST_FILE_WINDOW (256 * KIB)
/* The window of files is also at most this, plus twice the bytes that the client has used. */
#define UNEARNED_FILE_WINDOW (2 * MIB)

/* About what a lookup, or one entry of a listing, takes on the link. */
#define BYTES_A_NAME 128
/* A listing takes three round trips or so, and must not bring too many other names. */
#define MEMBERS_TO_LIST	 4
#define ENTRIES_A_MEMBER 48

#define MEMBERS_AT_ONCE 32 /* and then hits may have the lock */

struct track {
	unsigned evidence;
	size_t last;   /* the member that the client used last */
	size_t next;   /* the first member that has not been considered */
	uint64_t open; /* bytes that were asked for and have not been used */
	uint64_t used; /* bytes that were asked for and then used */
	size_t passed_count;
	bool passed[META_SET_MEMBERS];	  /* the client has used the member */
	uint32_t costs[META_SET_MEMBERS]; /* each member's part of `open` */
};

struct replay {
	int slot;
	struct track names, files;
	struct member_state {
		uint16_t leader;   /* the first member in the same directory */
		uint16_t siblings; /* of a leader: the members in its directory */
		bool listed;	   /* of a leader: a listing of its directory has been queued */
	} states[META_SET_MEMBERS];
	struct member_table table;
};

static void group_by_directory(struct replay *replay)
{
	const struct meta_set *set = &replay->table.set;
	uint16_t leaders[2 * META_SET_MEMBERS] = { 0 }; /* by directory: a position plus 1 */

	for (size_t i = 0; i < set->count; i++) {
		uint64_t directory = set->members[i].directory;
		size_t bucket = member_key(directory, "") % ARRAY_SIZE(leaders);

		while (leaders[bucket] && set->members[leaders[bucket] - 1].directory != directory)
			bucket = (bucket + 1) % ARRAY_SIZE(leaders);
		if (!leaders[bucket])
			leaders[bucket] = i + 1;
		replay->states[i].leader = leaders[bucket] - 1;
		replay->states[leaders[bucket] - 1].siblings++;
	}
}

static struct replay *load(struct meta *meta, int slot, uint64_t key)
{
	struct replay *replay = calloc(1, sizeof(*replay));
	int position = replay && member_table_load(&replay->table, meta, slot) == 0
			       ? member_table_find(&replay->table, key)
			       : -1;

	if (position < 0) {
		free(replay);
		return NULL;
	}
	replay->slot = slot;
	replay->names.last = replay->names.next = position;
	replay->files.last = replay->files.next = position;
	group_by_directory(replay);
	return replay;
}

struct replay *replay_create(struct prefetch *prefetch, int slot, uint64_t key)
{
	return unlocked(prefetch->tree, load(store_meta(prefetch->store), slot, key));
}

void replay_destroy(struct replay *replay)
{
	free(replay);
}

int replay_slot(const struct replay *replay)
{
	return replay->slot;
}

size_t replay_repeated_members(const struct replay *replay, const struct member_table *burst)
{
	const struct meta_set *set = &replay->table.set;
	size_t repeated = 0;

	for (size_t i = 0; i < set->count; i++) {
		int position = member_table_find(burst, replay->table.keys[i]);

		repeated += position >= 0 && (member_was_opened(burst, position) ||
					      !member_was_opened(&replay->table, i));
	}
	return repeated >= set->count - set->count / 16 ? repeated : 0;
}

/* Following the client */

static void charge(struct track *track, size_t position, uint64_t bytes)
{
	track->costs[position] = MIN(bytes, UINT32_MAX);
	track->open += track->costs[position];
}

static void follow(const struct replay *replay, struct track *track, size_t position,
		   size_t max_step)
{
	const struct meta_set *set = &replay->table.set;
	bool in_order = position >= track->last &&
			position - track->last <= MIN(set->count / 8 + 1, max_step);

	if (track->passed[position])
		return;
	track->passed[position] = true;
	track->passed_count++;
	track->last = position;
	track->open -= track->costs[position];
	track->used += track->costs[position];
	/* Every path to a file leads through the same directories. */
	if (set->members[position].flags & META_MEMBER_DIRECTORY)
		return;
	if (in_order)
		track->evidence += track->evidence < MAX_EVIDENCE;
	else
		track->evidence -= track->evidence > 0;
}

/* Members that were fresh or cached when a track passed them may not be so any more. */
bool replay_note_wait(struct replay *replay, struct member_wait wait)
{
	struct track *track = wait.to_open ? &replay->files : &replay->names;
	int position = member_table_find(&replay->table, wait.key);

	if (position < 0 || (wait.to_open && !member_was_opened(&replay->table, position)))
		return false;
	track->next = MIN(track->next, (size_t)position);
	if (wait.to_open)
		follow(replay, track, position, MAX_FILE_STEP);
	return true;
}

void replay_note_use(struct replay *replay, uint64_t key)
{
	int position = member_table_find(&replay->table, key);

	if (position >= 0)
		follow(replay, &replay->names, position, MAX_NAME_STEP);
}

/* A client that joins a set half-way shares a few files with it, and is not repeating it. */
static bool files_are_trusted(const struct replay *replay)
{
	const struct meta_set *set = &replay->table.set;
	size_t opened = 0, repeated = 0;

	if (replay->files.evidence < TRUSTED)
		return false;
	for (size_t i = 0; i < replay->files.last; i++) {
		if (!(set->members[i].flags & META_MEMBER_OPENED))
			continue;
		opened++;
		repeated += replay->names.passed[i];
	}
	return repeated >= opened - opened / 4;
}

bool replay_explains(const struct replay *replay, uint64_t key)
{
	return files_are_trusted(replay) && member_table_find(&replay->table, key) >= 0;
}

/* Guessing */

static bool is_worth_listing(const struct member_state *leader, const struct node *directory)
{
	return listing_saves_lookups(node_tree(directory)) && leader->siblings >= MEMBERS_TO_LIST &&
	       relist_expected_entries(directory) <= (size_t)leader->siblings * ENTRIES_A_MEMBER;
}

static uint64_t name_window(const struct replay *replay)
{
	return FIRST_NAME_WINDOW << (replay->names.evidence - TRUSTED);
}

/* Returns false if the member has to wait for a wider window, or for room among the tasks. */
static bool revalidate_in(struct prefetch *prefetch, struct replay *replay, size_t position,
			  struct node *directory)
{
	struct member_state *leader = &replay->states[replay->states[position].leader];
	const char *name = member_name(&replay->table, position);
	bool trusted = replay->names.evidence >= TRUSTED;

	if (*name ? lookup_is_fresh(directory, name) : !trusted || fresh_listing_life(directory))
		return true;
	if (leader->listed || node_is_being_listed(directory))
		return true;

	bool list = !*name || (trusted && is_worth_listing(leader, directory));
	uint64_t cost = BYTES_A_NAME * (list ? relist_expected_entries(directory) + 1 : 1);

	if (trusted && replay->names.open + cost > name_window(replay))
		return false;

	int error = list ? tasks_add(prefetch, TASK_LIST, directory)
			 : tasks_add_lookup(prefetch, directory, name);

	if (!error) {
		leader->listed = list;
		charge(&replay->names, position, cost);
	}
	return error != -EAGAIN;
}

static uint64_t file_window(struct prefetch *prefetch, const struct replay *replay)
{
	uint64_t earned = UNEARNED_FILE_WINDOW + 2 * replay->files.used;

	return MIN(MIN(FIRST_FILE_WINDOW << (replay->files.evidence - TRUSTED), earned),
		   store_room(prefetch->store).capacity / 4);
}

/* Returns false if the member has to wait for a wider window. */
static bool fetch_in(struct prefetch *prefetch, struct replay *replay, size_t position,
		     struct node *directory)
{
	struct node *file = NULL;

	if (resolve_child(directory, member_name(&replay->table, position), &file) < 0)
		return true;

	uint64_t size = node_size(file), window = file_window(prefetch, replay);
	/* A file that is too large even for the widest window must not hold up those behind it. */
	bool wanted = node_type(file) == S_IFREG && size && walk_is_cold(file) &&
		      size <= UNEARNED_FILE_WINDOW + 2 * replay->files.used;
	bool fits = replay->files.open + size <= window;

	if (wanted && fits) {
		backpointer_save(file);
		evictor_suggest(prefetch->evictor, node_id(file), size, ENGINE_BY_STARTUP_SET);
		charge(&replay->files, position, size);
	}
	node_put(file);
	return !wanted || fits;
}

typedef bool guess_fn(struct prefetch *prefetch, struct replay *replay, size_t position,
		      struct node *directory);

/*
 * Offers `guess` the members from `first` to before `end` that have all of `flags`, and were
 * neither used nor guessed. Returns where it stopped. Waits.
 */
static size_t guess_range(struct prefetch *prefetch, struct replay *replay, guess_fn *guess,
			  const struct track *track, size_t first, size_t end, unsigned flags)
{
	struct node *directory = NULL;
	size_t position = first;

	for (size_t tried = 0; position < end; position++) {
		const struct meta_member *member = &replay->table.set.members[position];

		if (track->passed[position] || track->costs[position] ||
		    (member->flags & flags) != flags)
			continue;
		if (++tried % MEMBERS_AT_ONCE == 0)
			unlocked(prefetch->tree, sched_yield());
		if (!directory || node_id(directory) != member->directory) {
			node_put(directory);
			if (resolve_id(prefetch->tree, member->directory, &directory) < 0)
				directory = NULL;
		}
		if (directory && node_type(directory) == S_IFDIR &&
		    !guess(prefetch, replay, position, directory))
			break;
	}
	node_put(directory);
	return position;
}

/* A client that uses the members in another order earns no further guesses. Waits. */
static void revalidate_a_few(struct prefetch *prefetch, struct replay *replay)
{
	const struct track *names = &replay->names;
	size_t end = MIN(names->last + 1 + NAMES_UNTRUSTED, replay->table.set.count);

	if (names->open < (uint64_t)NAMES_UNTRUSTED * BYTES_A_NAME &&
	    names->passed_count <= (size_t)2 * NAMES_UNTRUSTED)
		guess_range(prefetch, replay, revalidate_in, names, names->last, end, 0);
}

bool replay_advance(struct prefetch *prefetch, struct replay *replay)
{
	struct track *names = &replay->names, *files = &replay->files;
	size_t count = replay->table.set.count;

	assert_locked(tree_lock(prefetch->tree));
	if (!prefetch->ttl)
		names->next = count;
	else if (names->evidence < TRUSTED)
		revalidate_a_few(prefetch, replay);
	else
		names->next =
			guess_range(prefetch, replay, revalidate_in, names, names->next, count, 0);
	if (files_are_trusted(replay))
		files->next = guess_range(prefetch, replay, fetch_in, files, files->next, count,
					  META_MEMBER_OPENED);
	return names->next < count;
}
