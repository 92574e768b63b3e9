/*
 * A bounded list of files to watch for, oldest first. A full list is thinned instead of cut: every
 * second ghost goes, and its neighbour stands for both. So the list notices a return after any
 * time, and the weights of the ghosts that return estimate how many files did.
 */
#pragma once

#include <larder/base/list.h>
#include <larder/base/stream.h>
#include <larder/base/table.h>

#define GHOSTS_MAX 65536

struct ghosts {
	struct table table; /* by id */
	struct list order;
	uint64_t bytes; /* of all the files that the ghosts stand for */
};

int ghosts_init(struct ghosts *ghosts);
/* Accepts a list that is all zeros. */
void ghosts_finish(struct ghosts *ghosts);

/* Returns false without memory, or if the file has a ghost already. */
bool ghosts_add(struct ghosts *ghosts, uint64_t id, uint64_t size);
/* Removes a file's ghost. Returns how many files the ghost stood for, or 0 if there was none. */
uint64_t ghosts_take(struct ghosts *ghosts, uint64_t id);
/* Removes the oldest ghosts until the rest stand for at most `bytes`. */
void ghosts_trim(struct ghosts *ghosts, uint64_t bytes);
/* Removes the ghosts that `keep` does not want. */
void ghosts_filter(struct ghosts *ghosts, bool (*keep)(void *context, uint64_t id), void *context);

void ghosts_save(const struct ghosts *ghosts, struct stream *stream);
/* Adds the saved ghosts, as far as the stream is sound. */
void ghosts_load(struct ghosts *ghosts, struct stream *stream);
