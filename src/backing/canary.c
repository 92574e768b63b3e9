/* Proving that the server answers, by reading from a file. */
#include "private.h"

#include <fcntl.h>
#include <stdalign.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

void canaries_finish(struct canaries *canaries)
{
	canaries_drop_within(canaries, "");
}

static bool is_within(const char *path, const char *top)
{
	size_t length = strlen(top);

	return !length ||
	       (strncmp(path, top, length) == 0 && (!path[length] || path[length] == '/'));
}

void canaries_drop_within(struct canaries *canaries, const char *path)
{
	for (size_t i = 0; path && i < MAX_CANARYES; i++) {
		if (canaries->paths[i] && is_within(canaries->paths[i], path)) {
			free(canaries->paths[i]);
			canaries->paths[i] = NULL;
		}
	}
}

static size_t slot_of(const char *path)
{
	const char *name = strrchr(path, '/');
	size_t hash = 0;

	for (; name && path < name; path++)
		hash = hash * 31 + (unsigned char)*path;
	return hash % MAX_CANARYES;
}

void canary_note(struct backing *backing, const char *directory, const char *name)
{
	char *path;

	if (backing->traits.style == READS_BY_OFFSET ||
	    asprintf(&path, "%s%s%s", directory, *directory ? "/" : "", name) < 0)
		return;

	char **slot = &backing->canaries.paths[slot_of(path)];

	lock_acquire(&backing->lock);
	free(*slot);
	*slot = path;
	lock_release(&backing->lock);
}

void canary_forget(struct backing *backing, const char *path)
{
	lock_acquire(&backing->lock);
	canaries_drop_within(&backing->canaries, path);
	lock_release(&backing->lock);
}

/* Returns a copy of a canary's path for the caller to free, or NULL. */
static char *pick(struct backing *backing)
{
	char *path = NULL;

	lock_acquire(&backing->lock);
	for (size_t i = 0; i < MAX_CANARYES && !path; i++)
		if (backing->canaries.paths[i])
			path = strdup(backing->canaries.paths[i]);
	lock_release(&backing->lock);
	return path;
}

/* A read at the end leaves the mount nothing to read ahead. */
static bool read_last_block(struct backing *backing, const char *path)
{
	alignas(BACKING_ALIGNMENT) char block[BACKING_ALIGNMENT];
	struct stat attributes;
	int fd = resolve_path(backing, path, O_RDONLY | O_DIRECT | O_NONBLOCK | O_NOCTTY);

	if (fd < 0)
		return false;

	bool answered = fstat(fd, &attributes) == 0 && S_ISREG(attributes.st_mode) &&
			attributes.st_size > 0 &&
			pread(fd, block, sizeof(block),
			      (attributes.st_size - 1) / BACKING_ALIGNMENT * BACKING_ALIGNMENT) > 0;

	close(fd);
	return answered;
}

bool canary_read(struct backing *backing)
{
	bool answered = false;
	char *path;

	assert_unlocked(LOCK_BACKING);
	for (int tries = 0; tries < MAX_CANARYES && !answered && (path = pick(backing)); tries++) {
		answered = read_last_block(backing, path);
		if (!answered)
			canary_forget(backing, path);
		free(path);
	}
	return answered;
}
