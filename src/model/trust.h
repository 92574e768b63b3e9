/*
 * Calibrates the chain's predictions, by counting how often each kind of edge is taken. An edge's
 * kind depends on its weight, on its reader's streak, and on whether the reader's previous file
 * singles the edge out. Every step tests every edge of its node, so learning costs no fetch.
 */
#pragma once

#include "nodes.h"

#define TRUST_STREAKS  7
#define TRUST_EVIDENCE 4
#define TRUST_SHARES   6
#define TRUST_KINDS    (TRUST_STREAKS * TRUST_EVIDENCE * TRUST_SHARES * 2 * 2)

/* Fading counts for each kind of edge. The initial state is all zeros. */
struct trust {
	struct {
		float tried, taken;
	} kinds[TRUST_KINDS];
};

/* The probability that the reader at `cursor` takes `edge` from `node`. */
double trust_probability(const struct trust *trust, const struct node *node,
			 const struct edge *edge, const struct chain_cursor *cursor);
/* Records whether the reader at `cursor` took `edge`. */
void trust_learn(struct trust *trust, const struct node *node, const struct edge *edge,
		 const struct chain_cursor *cursor, bool taken);

void trust_save(const struct trust *trust, struct stream *stream);
int trust_load(struct trust *trust, struct stream *stream);
