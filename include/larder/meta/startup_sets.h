/*
 * The records of start-up sets: names that were used together, in the order of their first use.
 * The caller numbers the slots, and so bounds the records. Safe on any thread.
 */
#pragma once

#include <larder/meta/meta.h>

#define META_SET_MEMBERS    4096
#define META_SET_NAME_BYTES 65536

enum meta_member_flag {
	META_MEMBER_DIRECTORY = 1 << 0, /* the name led to a directory */
	META_MEMBER_OPENED = 1 << 1,	/* the name led to a file that was opened for reading */
};

/* With `count` and `names_size` at 0, a set is empty. */
struct meta_set {
	int64_t saved; /* by meta_now() */
	bool recurred; /* more than one burst has used these names */
	uint32_t count, names_size;
	struct meta_member {
		uint64_t directory;
		uint32_t name; /* an offset in `names`; "" stands for a listing of the directory */
		uint8_t flags; /* of enum meta_member_flag */
	} members[META_SET_MEMBERS];
	char names[META_SET_NAME_BYTES];
};

/* Appends a member. Returns false if the set is full. */
bool meta_set_add(struct meta_set *set, uint64_t directory, const char *name, uint8_t flags);
/* -EUCLEAN if the record is malformed. Each name that it gives is empty or one part of a path. */
int meta_set_get(struct meta *meta, uint64_t slot, struct meta_set *set);
int meta_set_put(struct meta *meta, uint64_t slot, const struct meta_set *set);
