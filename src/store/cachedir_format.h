/* A cache directory's `format` file. */
#pragma once

#include <larder/store/cachedir.h>

/* Where the file is written before it takes its name. A crash can leave it behind. */
#define CACHEDIR_FORMAT_DRAFT "format.new"

/*
 * Fills in what the file records. -ENOENT if there is none, -ENOMSG if it is not larder's,
 * -EPROTONOSUPPORT if it is a newer larder's, -EBADMSG if it is damaged.
 */
int cachedir_format_read(struct cachedir *dir);

/* Durable, and all or nothing. */
int cachedir_format_write(const struct cachedir *dir);
