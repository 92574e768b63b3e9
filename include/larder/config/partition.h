/*
 * Which partition a file belongs to. A partition goes by a tag, a hash of its name, which stays the
 * same across reloads and remounts. Any thread.
 */
#pragma once

#include <larder/base/util.h>
#include <larder/config/config.h>

/* Takes the files that no other does, and those of a tag that is no longer in use. */
#define PARTITION_DEFAULT      0
#define PARTITION_DEFAULT_NAME "default"
#define PARTITIONS_MAX	       (CONFIG_PARTITIONS_MAX + 1)

#define PARTITION_NO_UID ((uid_t)-1)

/* Letter case does not count. The empty name is the default's too. */
uint32_t partition_tag(const char *name, size_t length);

/* NULL if the config has no section for it. */
const struct config_partition *partition_find(const struct config_partitions *partitions,
					      uint32_t tag);

/* The first whose rules all hold. `path` is inside the mount; NULL if the file has none. */
uint32_t partition_of(const struct config_partitions *partitions, const char *path, uid_t uid);

/* For tables of PARTITIONS_MAX: the partitions in order, the default last unless it has a section.
 */
size_t partition_rows(const struct config_partitions *partitions);
size_t partition_row(const struct config_partitions *partitions, uint32_t tag);
const char *partition_row_name(const struct config_partitions *partitions, size_t row);

/* The largest file that the partition may keep. */
uint64_t partition_max_size(const struct config_partitions *partitions, uint32_t tag,
			    uint64_t capacity);

/* With no rules and no limits. `name` must fit. */
void partition_init(struct config_partition *partition, const char *name);

static inline bool partition_has_rules(const struct config_partition *partition)
{
	return *partition->match || partition->uid.count;
}

/* What a min_size or a max_size comes to. */
static inline uint64_t partition_bytes(struct config_share size, uint64_t capacity)
{
	return MIN(share_of(capacity, size.fraction), size.bytes);
}
