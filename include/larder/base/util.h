/*
 * Small macros that every module uses, and the overview of the module base.
 *
 * base holds utilities that know nothing of caching, one to a header: containers (list.h, table.h),
 * threads (lock.h, pool.h, thread.h, wait.h, budget.h), text (escape.h, glob.h, path.h, units.h),
 * messages (log.h, problem.h, progress.h) and the value types that several modules share (ledger.h,
 * version.h).
 *
 * Invariants:
 * - base calls no other module.
 * - Every mutex in larder is a struct lock, and a thread takes locks in order of rank.
 * - Containers and pools have no lock of their own; their owner's lock guards them.
 * - The log's lock has the last rank, so a thread may log while it holds any other lock.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>
#include <sys/param.h> /* MIN, MAX */

#define ARRAY_SIZE(array) (sizeof(array) / sizeof((array)[0]))

#define container_of(pointer, type, member) ((type *)((char *)(pointer)-offsetof(type, member)))

#define KIB ((uint64_t)1 << 10)
#define MIB ((uint64_t)1 << 20)
#define GIB ((uint64_t)1 << 30)

static inline uint64_t round_up(uint64_t value, uint64_t unit)
{
	return (value + unit - 1) / unit * unit;
}

/* A fraction of `whole`, rounded down. A fraction of 1 or more gives exactly `whole`. */
static inline uint64_t share_of(uint64_t whole, double fraction)
{
	return fraction < 1 ? (uint64_t)((double)whole * fraction) : whole;
}
