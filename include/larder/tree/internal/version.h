/*
 * Comparing a node's version with `found`, a stat result from the backing mount.
 *
 * Some mounts, such as sshfs, give times in whole seconds. There an mtime is racy while it is so
 * recent that a second change could leave it as it is. Bytes that are read in that window need a
 * recheck: record.needs_recheck holds the time of the read, and the first open a ttl later fetches
 * the bytes again.
 */
#pragma once

#include "state.h"

/* A value of record.needs_recheck that makes the next open recheck, whatever the ttl. */
#define RECHECK_DUE_NOW (-1)

/* The version in a stat result. The inode number counts only where it lasts. Needs no lock. */
struct version version_of(const struct tree *tree, const struct stat *attributes);
/* The node's version as the tier's keys have it, where the inode number covers the identity. */
struct version version_for_tier(const struct node *node);
/* Whether `found` has exactly the node's version. */
bool version_is_current(const struct node *node, const struct stat *found);
/* Whether `found` has the node's size and mtime, whatever its ctime and inode number. */
bool version_has_same_bytes(const struct node *node, const struct stat *found);
/* Whether `found` is surely another file. Rarely true where inode numbers do not last. */
bool version_is_of_other_inode(const struct node *node, const struct stat *found);
/* Whether `found` is larger than the node, and may be the same file. */
bool version_has_grown(const struct node *node, const struct stat *found);
/* Whether the node's mtime and ctime are both whole seconds. */
bool version_is_coarse(const struct node *node);
/* Whether a further change could leave the node's version as it is. */
bool version_is_racy(const struct node *node);
/*
 * Schedules a recheck if one is needed. Call this before reading the node's bytes or link text from
 * the backing mount.
 */
void version_note_read(struct node *node);
/* Whether bytes that were read, or would be read now, may not be the last under this version. */
bool version_needs_recheck(const struct node *node);
