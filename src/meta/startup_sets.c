/*
 * The records of start-up sets. A record is a row of words, and then its members back to back:
 *
 *     8 bytes   the directory's id, little-endian
 *     1 byte    flags, of enum meta_member_flag
 *     the rest  the name and a NUL; only the NUL for a listing of the directory
 *
 * The records are hints. Releases that do not know them leave them alone, and one that is out of
 * date costs only wrong guesses.
 */
#include "private.h"

#include <limits.h>
#include <stdlib.h>

#include <larder/meta/startup_sets.h>

enum set_word {
	SET_SAVED,
	SET_RECURRED,
	SET_MEMBERS_OFFSET, /* in bytes, so that words can be added to the row */
	SET_WORDS,
};

#define ROW_SIZE    (SET_WORDS * sizeof(uint64_t))
#define MEMBER_HEAD (sizeof(uint64_t) + 1)

bool meta_set_add(struct meta_set *set, uint64_t directory, const char *name, uint8_t flags)
{
	size_t size = strlen(name) + 1;

	if (set->count == META_SET_MEMBERS || size > sizeof(set->names) - set->names_size)
		return false;
	set->members[set->count++] = (struct meta_member){ directory, set->names_size, flags };
	memcpy(set->names + set->names_size, name, size);
	set->names_size += size;
	return true;
}

static char *put_word(char *next, uint64_t word)
{
	word = htole64(word);
	return mempcpy(next, &word, sizeof(word));
}

int meta_set_put(struct meta *meta, uint64_t slot, const struct meta_set *set)
{
	char *record = malloc(ROW_SIZE + set->count * MEMBER_HEAD + set->names_size);
	char *next = record;
	struct key key;

	if (!record)
		return -ENOMEM;
	next = put_word(next, set->saved);
	next = put_word(next, set->recurred);
	next = put_word(next, ROW_SIZE);
	for (const struct meta_member *member = set->members; member < set->members + set->count;
	     member++) {
		next = put_word(next, member->directory);
		*next++ = (char)member->flags;
		next = stpcpy(next, set->names + member->name) + 1;
	}
	key_init(&key, RECORD_STARTUP_SET, slot);

	int error = database_put(meta, &key, record, next - record);

	free(record);
	return error;
}

/* The names become parts of paths on the backing mount. */
static bool is_sound_name(const char *name)
{
	return strlen(name) <= NAME_MAX && !strchr(name, '/') && strcmp(name, ".") != 0 &&
	       strcmp(name, "..") != 0;
}

static int decode(const char *record, size_t length, struct meta_set *set)
{
	uint64_t offset = word_at(record, SET_MEMBERS_OFFSET);

	set->saved = (int64_t)word_at(record, SET_SAVED);
	set->recurred = word_at(record, SET_RECURRED);
	set->count = set->names_size = 0;
	if (offset < ROW_SIZE || offset > length)
		return -EUCLEAN;
	while (offset < length) {
		const char *member = record + offset;

		if (length - offset <= MEMBER_HEAD)
			return -EUCLEAN;

		const char *name = member + MEMBER_HEAD;
		const char *end = memchr(name, '\0', length - offset - MEMBER_HEAD);

		if (!end || !is_sound_name(name) ||
		    !meta_set_add(set, word_at(member, 0), name, member[sizeof(uint64_t)]))
			return -EUCLEAN;
		offset = end + 1 - record;
	}
	return 0;
}

int meta_set_get(struct meta *meta, uint64_t slot, struct meta_set *set)
{
	struct key key;
	char *record;

	key_init(&key, RECORD_STARTUP_SET, slot);

	ssize_t length = database_get(meta, &key, &record);

	if (length < 0)
		return (int)length;

	int error = (size_t)length < ROW_SIZE ? -EUCLEAN : decode(record, length, set);

	free(record);
	return error;
}
