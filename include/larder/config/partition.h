/*
 * Which partition a file belongs to. A partition goes by a tag, a hash of its name, which stays the
 * same across reloads and remounts. Any thread.
 */
#pragma once

#include <larder/base/util.h>
#include <larder/config/config.h>

/* The default partition takes the files that match no other, and those whose tag is out of use. */
#define PARTITION_DEFAULT      0
#define PARTITION_DEFAULT_NAME "default"
#define PARTITIONS_MAX	       (CONFIG_PARTITIONS_MAX + 1)

#define PARTITION_NO_UID ((uid_t)-1)

/* The tag of a name, ignoring letter case. The empty name gives PARTITION_DEFAULT. */
uint32_t partition_tag(const char *name, size_t length);

/* The partition with this tag, or NULL if the config has no section for that partition. */
const struct config_partition *partition_find(const struct config_partitions *partitions,
					      uint32_t tag);

/*
 * The tag of the first partition whose rules all hold, or else PARTITION_DEFAULT. `path` is inside
 * the mount, or NULL if the file has no name.
 */
uint32_t partition_of(const struct config_partitions *partitions, const char *path, uid_t uid);

/*
 * The number of rows in a table of partitions, at most PARTITIONS_MAX and 0 without partitions.
 * Rows follow the config's order; the default partition is last unless it has a section.
 */
size_t partition_rows(const struct config_partitions *partitions);
/* The row of a tag. An unknown tag gives the default partition's row. */
size_t partition_row(const struct config_partitions *partitions, uint32_t tag);
const char *partition_row_name(const struct config_partitions *partitions, size_t row);

/* The largest file that the partition may keep. */
uint64_t partition_max_size(const struct config_partitions *partitions, uint32_t tag,
			    uint64_t capacity);

/* Initializes a partition with no rules and no limits. `name` must fit. */
void partition_init(struct config_partition *partition, const char *name);

static inline bool partition_has_rules(const struct config_partition *partition)
{
	return *partition->match || partition->uid.count;
}

/* A min_size or a max_size in bytes, for a cache of `capacity` bytes. */
static inline uint64_t partition_bytes(struct config_share size, uint64_t capacity)
{
	return MIN(share_of(capacity, size.fraction), size.bytes);
}
