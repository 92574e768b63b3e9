/*
 * Rows about cached files, which the engine's host keeps for it outside RAM: by id, and within a
 * partition by stamp. A file has one row at most. One thread at a time.
 */
#pragma once

#include <stdint.h>

struct ledger_row {
	uint64_t id, size;
	uint64_t stamp; /* larger than all earlier ones of its partition */
	uint64_t seen;	/* the partition's count of requests, at this file's last */
	uint32_t requests;
	uint32_t partition; /* its tag */
};

/* May remove the row that it is given. A value other than 0 ends the scan, and is returned. */
typedef int ledger_visitor(void *context, const struct ledger_row *row);

struct ledger {
	void *context;
	int (*find)(void *context, uint64_t id, struct ledger_row *row); /* -ENOENT if absent */
	int (*add)(void *context, const struct ledger_row *row);
	void (*remove)(void *context, const struct ledger_row *row);
	/* By stamp, from `from` on. */
	int (*scan)(void *context, uint32_t partition, uint64_t from, ledger_visitor *visit,
		    void *visit_context);
};
