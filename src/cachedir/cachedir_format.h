/* A cache directory's `format` file. */
#pragma once

#include <larder/cachedir/cachedir.h>

/* The file is written under this name and then renamed. A crash can leave the draft behind. */
#define CACHEDIR_FORMAT_DRAFT "format.new"

/*
 * Fills in what the file records. -ENOENT if there is none, -ENOMSG if it is not larder's,
 * -EPROTONOSUPPORT if it is a newer larder's, -EBADMSG if it is damaged.
 */
int cachedir_format_read(struct cachedir *dir);

/* Writes the file durably and atomically, in the present format. */
int cachedir_format_write(const struct cachedir *dir);
