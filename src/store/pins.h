/* The table of pinned and held files. <larder/store/pins.h> explains pins. */
#pragma once

#include <larder/base/list.h>
#include <larder/base/lock.h>
#include <larder/base/table.h>
#include <larder/store/pins.h>

struct pins {
	/* Taken before the store lock, so that two calls of pins_hold() cannot claim one space. */
	struct lock admission;
	struct table table;    /* by id */
	struct list due;       /* pins whose copy has changed or is missing */
	struct list failed;    /* pins whose fetch has failed */
	struct list suspended; /* pins that a smaller cache.size has no room for */
	uint64_t room_tried;   /* the room that the suspended pins were last found not to fit in */
	int64_t retry_at;      /* when the failed pins are due again */
	uint64_t claimed;  /* bytes on disk that the pinned and the held files have or will have */
	uint64_t withheld; /* the part of `claimed` that the engine must do without */
	uint64_t pinned_bytes, pinned_files;
};

/* Makes an empty table. */
int pins_init(struct store *store);
/* Fills the table from the database. A mount suspends the pins that exceed its cache.size. */
int pins_load(struct store *store);
/* Frees the table. Needs no lock. */
void pins_finish(struct store *store);
/* Updates the file's pin, if it has one, and makes it due, because its copy has changed or gone. */
void pins_note_change(struct store *store, uint64_t id);
/* Returns the part of `capacity` that the pins would leave to the engine under `config`. */
uint64_t pins_engine_capacity(const struct store *store, const struct config *config,
			      uint64_t capacity);
/* Returns -EINVAL if the pinned files do not fit in `capacity`. */
int pins_check_capacity(const struct store *store, uint64_t capacity, struct problem *problem);
