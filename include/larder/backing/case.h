/* Finding out whether the backing mount ignores letter case. The rules of backing.h hold. */
#pragma once

struct backing;

enum backing_alias {
	BACKING_ALIAS,	   /* the two spellings are one name */
	BACKING_NOT_ALIAS, /* the other spelling is absent, or is a name of its own */
};

/*
 * Asks whether `other`, in the directory of `path`, is only another spelling of the last name in
 * `path`. Returns an enum backing_alias, or -ENOENT if nothing is at `path`.
 */
int backing_check_alias(struct backing *backing, const char *path, const char *other);
