#include <larder/config/partition.h>

#include <ctype.h>
#include <string.h>
#include <strings.h>

#include <larder/base/glob.h>

#define FNV_BASIS 2166136261U
#define FNV_PRIME 16777619U

uint32_t partition_tag(const char *name, size_t length)
{
	uint32_t hash = FNV_BASIS;

	if (!length || (length == strlen(PARTITION_DEFAULT_NAME) &&
			strncasecmp(name, PARTITION_DEFAULT_NAME, length) == 0))
		return PARTITION_DEFAULT;
	for (size_t i = 0; i < length; i++)
		hash = (hash ^ (uint32_t)tolower((unsigned char)name[i])) * FNV_PRIME;
	return 1 + hash % UINT32_MAX;
}

const struct config_partition *partition_find(const struct config_partitions *partitions,
					      uint32_t tag)
{
	for (size_t i = 0; i < partitions->count; i++)
		if (partitions->list[i].tag == tag)
			return &partitions->list[i];
	return NULL;
}

static bool takes_user(const struct config_uids *uids, uid_t uid)
{
	for (size_t i = 0; i < uids->count; i++)
		if (uids->list[i] == uid)
			return true;
	return !uids->count;
}

uint32_t partition_of(const struct config_partitions *partitions, const char *path, uid_t uid)
{
	for (size_t i = 0; i < partitions->count; i++) {
		const struct config_partition *partition = &partitions->list[i];

		if (!partition_has_rules(partition) || !takes_user(&partition->uid, uid))
			continue;
		if (!*partition->match || (path && glob_matches(partition->match, path)))
			return partition->tag;
	}
	return PARTITION_DEFAULT;
}

size_t partition_rows(const struct config_partitions *partitions)
{
	return partitions->count +
	       (partitions->count && !partition_find(partitions, PARTITION_DEFAULT));
}

static const struct config_partition *find_or_default(const struct config_partitions *partitions,
						      uint32_t tag)
{
	return partition_find(partitions, tag) ?: partition_find(partitions, PARTITION_DEFAULT);
}

size_t partition_row(const struct config_partitions *partitions, uint32_t tag)
{
	const struct config_partition *partition = find_or_default(partitions, tag);

	return partition ? (size_t)(partition - partitions->list) : partitions->count;
}

const char *partition_row_name(const struct config_partitions *partitions, size_t row)
{
	return row < partitions->count ? partitions->list[row].name : PARTITION_DEFAULT_NAME;
}

uint64_t partition_max_size(const struct config_partitions *partitions, uint32_t tag,
			    uint64_t capacity)
{
	const struct config_partition *partition = find_or_default(partitions, tag);

	return partition ? partition_bytes(partition->max_size, capacity) : capacity;
}

void partition_init(struct config_partition *partition, const char *name)
{
	*partition = (struct config_partition){
		.tag = partition_tag(name, strlen(name)),
		.min_size = { .fraction = 1, .bytes = 0 },
		.max_size = { .fraction = 1, .bytes = UINT64_MAX },
	};
	snprintf(partition->name, sizeof(partition->name), "%s", name);
}
