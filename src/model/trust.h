/*
 * How often the chain's edges come true. Edges are of one kind if they are alike in their evidence,
 * in their reader's streak, and in whether the way that it came singles them out. Every
 * step tests every edge of its node, so learning this costs no fetch.
 */
#pragma once

#include "nodes.h"

#define TRUST_STREAKS  7
#define TRUST_EVIDENCE 4
#define TRUST_SHARES   6
#define TRUST_KINDS    (TRUST_STREAKS * TRUST_EVIDENCE * TRUST_SHARES * 2 * 2)

/* Fading counts. All zeros is a start. */
struct trust {
	struct {
		float tried, taken;
	} kinds[TRUST_KINDS];
};

double trust_probability(const struct trust *trust, const struct node *node,
			 const struct edge *edge, const struct chain_cursor *cursor);
void trust_learn(struct trust *trust, const struct node *node, const struct edge *edge,
		 const struct chain_cursor *cursor, bool taken);

void trust_save(const struct trust *trust, struct stream *stream);
int trust_load(struct trust *trust, struct stream *stream);
