/* Turns the C library's -1 and errno into a negative errno. */
#pragma once

#include <errno.h>
#include <stdbool.h>

/* The value of a call that returns -1 and sets errno, or its negative errno. */
#define errno_result(call)                                                                         \
	({                                                                                         \
		__auto_type result_ = (call);                                                      \
		result_ < 0 ? (errno > 0 ? -errno : -EIO) : result_;                               \
	})

/* Whether a call failed for want of descriptors or memory, which says nothing about its file. */
static inline bool is_local_shortage(int error)
{
	return error == -EMFILE || error == -ENFILE || error == -ENOMEM;
}
