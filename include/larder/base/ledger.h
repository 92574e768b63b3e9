/*
 * The ledger: rows about cached files, which the engine's host stores for the engine outside RAM.
 * Rows are found by id, or by stamp within a partition. A file has at most one row. One thread at a
 * time may use a ledger.
 */
#pragma once

#include <stdint.h>

struct ledger_row {
	uint64_t id, size;
	uint64_t stamp; /* larger than all earlier stamps of the partition */
	uint64_t seen;	/* the partition's request count at this file's last request */
	uint32_t requests;
	uint32_t partition; /* the partition's tag */
};

/* A visitor may remove its row. A result other than 0 ends the scan, and is returned. */
typedef int ledger_visitor(void *context, const struct ledger_row *row);

struct ledger {
	void *context;
	int (*find)(void *context, uint64_t id, struct ledger_row *row); /* -ENOENT if absent */
	int (*add)(void *context, const struct ledger_row *row);
	void (*remove)(void *context, const struct ledger_row *row);
	/* Visits a partition's rows in order of stamp, starting at `from`. */
	int (*scan)(void *context, uint32_t partition, uint64_t from, ledger_visitor *visit,
		    void *visit_context);
};
