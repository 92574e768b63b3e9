/* Turns the C library's -1 and errno into a negative errno. */
#pragma once

#include <errno.h>

/* The value of a call that returns -1 and sets errno, or its negative errno. */
#define errno_result(call)                                                                         \
	({                                                                                         \
		__auto_type result_ = (call);                                                      \
		result_ < 0 ? (errno > 0 ? -errno : -EIO) : result_;                               \
	})
