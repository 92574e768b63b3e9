/* Paths on the backing mount, and keeping the senders from renaming along them. */
#include <larder/writeback/internal/state.h>

#include <stdio.h>

#include <larder/base/wait.h>

/* A sender that hands a file over takes routes too, and may be the only one. */
#define ASTRAY_PATIENCE (30 * SECOND)

/* The first inode at or above `inode` whose place on the backing mount is not certain, or NULL. */
static struct writeback_inode *find_obstacle(struct writeback_inode *inode, size_t *depth)
{
	for (*depth = 0; inode; inode = inode_parent(inode, REMOTE), ++*depth)
		if (inode->moving || inode_is_astray(inode))
			return inode;
	return NULL;
}

/* A rename that waits goes first, or steady use would starve it. No client waits for an upload. */
static bool must_yield(const struct writeback_inode *inode, bool by_sender)
{
	for (; inode; inode = inode_parent(inode, REMOTE))
		if (inode->wants_to_move && (by_sender || !inode->sender_routes))
			return true;
	return false;
}

static char *join(char *path, const char *rest)
{
	char *joined;

	if (!path || !*rest)
		return path;
	if (asprintf(&joined, "%s%s%s", path, *path ? "/" : "", rest) < 0)
		joined = NULL;
	free(path);
	return joined;
}

int route_take(struct writeback *writeback, struct writeback_inode *inode, const struct slot *slot,
	       const char *rest, bool by_sender, struct writeback_route *route)
{
	struct writeback_inode *directory = slot ? slot->directory : inode;
	size_t depth;

	assert_locked(&writeback->lock);
	*route = (struct writeback_route){ .writeback = writeback, .by_sender = by_sender };
	if (find_obstacle(directory, &depth) || inode->moving || inode_is_astray(inode) ||
	    must_yield(inode, by_sender))
		return -EAGAIN;
	route->buffer = join(directory_path(directory, slot ? slot->text : NULL, REMOTE), rest);
	route->inodes = calloc(depth + 1, sizeof(struct writeback_inode *));
	if (!route->buffer || !route->inodes) {
		route_release(route);
		return -ENOMEM;
	}
	route->path = route->buffer;
	if (slot)
		route->inodes[route->count++] = inode;
	for (; directory; directory = inode_parent(directory, REMOTE))
		route->inodes[route->count++] = directory;
	for (size_t i = 0; i < route->count; i++) {
		inode_get(route->inodes[i])->routes++;
		route->inodes[i]->sender_routes += by_sender;
	}
	return 0;
}

void route_release(struct writeback_route *route)
{
	for (size_t i = 0; i < route->count; i++) {
		struct writeback_inode *inode = route->inodes[i];

		inode->sender_routes -= route->by_sender;
		if (--inode->routes == 0 && inode->stage == SENDING)
			pthread_cond_broadcast(&route->writeback->progress);
		inode_put(route->writeback, inode);
	}
	free((void *)route->inodes);
	free(route->buffer);
	*route = (struct writeback_route){ 0 };
}

/* Waits a little for a rename to end, or for a sender to find out how far one got. */
static int await_obstacle(struct writeback *writeback, struct writeback_inode *inode, int64_t began)
{
	size_t depth;
	struct writeback_inode *obstacle = find_obstacle(inode, &depth);

	if (obstacle && inode_is_astray(obstacle)) {
		if (!writeback->running || writeback->stopping ||
		    clock_monotonic() - began > ASTRAY_PATIENCE ||
		    backing_is_down(writeback->backing) ||
		    schedule_last_blocker(obstacle)->stage == REFUSED)
			return -EHOSTDOWN;
		schedule_urge(writeback, obstacle);
	}

	int error = wait_until(&writeback->progress, &writeback->lock, clock_monotonic() + SECOND);

	return error == -EINTR ? error : 0;
}

static int take_by_path(struct writeback *writeback, const char *path,
			struct writeback_route *route)
{
	for (int64_t began = clock_monotonic();;) {
		struct walk walk = overlay_walk(writeback, path);
		const struct slot *slot = walk.dentry ? walk.dentry->slots[REMOTE] : NULL;

		if (walk.hidden)
			return walk.error ? walk.error : -ENOENT;
		if (walk.dentry && !slot)
			return -ENODATA;

		int error = route_take(writeback, walk.inode, slot, walk.rest, false, route);

		if (error != -EAGAIN)
			return error;
		error = await_obstacle(writeback, walk.inode, began);
		if (error)
			return error;
	}
}

int writeback_route_take(struct writeback *writeback, const char *path,
			 struct writeback_route *route)
{
	*route = (struct writeback_route){ .path = path };
	if (!writeback)
		return 0;
	assert_may_block();
	return guarded(writeback, take_by_path(writeback, path, route));
}

void writeback_route_release(struct writeback_route *route)
{
	struct writeback *writeback = route->writeback;

	if (!writeback)
		return;
	lock_acquire(&writeback->lock);
	route_release(route);
	lock_release(&writeback->lock);
}
