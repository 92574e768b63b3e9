#include "sections.h"

#include <errno.h>
#include <string.h>
#include <strings.h>

#include <larder/base/nearest.h>
#include <larder/base/units.h>
#include <larder/config/partition.h>

#include "types.h"

#define WORD	     "partition"
#define SEPARATORS   ". \t"
#define NAME_LETTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_"

#define KEY(field, kind)                                                                           \
	.name = #field, .offset = offsetof(struct config_partition, field),                        \
	.size = sizeof(((struct config_partition *)NULL)->field), .type = &config_type_##kind

static const struct config_key keys[] = {
	{ KEY(match, globs) },
	{ KEY(uid, uids) },
	{ KEY(min_size, share) },
	{ KEY(max_size, share_limit) },
	{ KEY(target_hit_ratio, hit_ratio) },
	{ KEY(target_latency, latency) },
};

bool config_is_partition(const char *name)
{
	return strncasecmp(name, WORD, strlen(WORD)) == 0 && strchr(SEPARATORS, name[strlen(WORD)]);
}

static const char *after_word(const char *text)
{
	return text + strlen(WORD) + strspn(text + strlen(WORD), SEPARATORS);
}

static struct config_partition *find_or_add(struct config_partitions *partitions, const char *text,
					    size_t length, struct problem *problem)
{
	const struct config_partition *known =
		partition_find(partitions, partition_tag(text, length));
	char name[sizeof(known->name)];

	if (!length || length >= sizeof(name) || strspn(text, NAME_LETTERS) < length) {
		problem_set(problem, -EINVAL,
			    "a partition needs a name of up to %zu letters, digits, '-' or '_', "
			    "as in [partition photos]",
			    sizeof(name) - 1);
		return NULL;
	}
	if (known)
		return &partitions->list[known - partitions->list];
	if (partitions->count == CONFIG_PARTITIONS_MAX) {
		problem_set(problem, -EINVAL, "there are more than %d partitions; join some",
			    CONFIG_PARTITIONS_MAX);
		return NULL;
	}
	snprintf(name, sizeof(name), "%.*s", (int)length, text);
	partition_init(&partitions->list[partitions->count], name);
	return &partitions->list[partitions->count++];
}

struct config_partition *config_partition_enter(struct config_partitions *partitions,
						const char *section, struct problem *problem)
{
	return find_or_add(partitions, after_word(section), strlen(after_word(section)), problem);
}

const struct config_key *config_partition_key(struct config_partitions *partitions,
					      const char *name, struct config_partition **partition,
					      struct problem *problem)
{
	const char *own = after_word(name), *dot = strchr(own, '.');
	struct nearest nearest = { .wrong = dot ? dot + 1 : "" };

	if (!dot) {
		problem_set(
			problem, -EINVAL,
			"'%.100s' is not a setting; a partition's are like partition.NAME.match",
			name);
		return NULL;
	}
	*partition = find_or_add(partitions, own, dot - own, problem);
	if (!*partition)
		return NULL;
	for (const struct config_key *key = keys; key < keys + ARRAY_SIZE(keys); key++) {
		if (strcasecmp(nearest.wrong, key->name) == 0)
			return key;
		nearest_offer(&nearest, key->name);
	}
	problem_set(problem, -EINVAL, "a partition has no setting '%.100s'; did you mean '%s'?",
		    nearest.wrong, nearest.name);
	return NULL;
}

/* Without a capacity, a size cannot be compared with a percentage. */
static bool has_crossed_limits(const struct config_partition *partition, uint64_t capacity)
{
	struct config_share min = partition->min_size, max = partition->max_size;

	if (capacity)
		return partition_bytes(min, capacity) > partition_bytes(max, capacity);
	if (min.bytes == UINT64_MAX)
		return min.fraction > max.fraction;
	return min.fraction == 1 && min.bytes > max.bytes;
}

static int check_one(const struct config_partition *partition, uint64_t capacity,
		     struct problem *problem)
{
	if (partition->tag != PARTITION_DEFAULT && !partition_has_rules(partition))
		return problem_set(problem, -EINVAL,
				   "[partition %s] would get no files; give it a match or a uid",
				   partition->name);
	if (has_crossed_limits(partition, capacity))
		return problem_set(problem, -EINVAL,
				   "[partition %s] has a min_size above its max_size; lower it",
				   partition->name);
	return 0;
}

int config_partitions_check(const struct config *config, struct problem *problem)
{
	uint64_t capacity = config->cache.size, promised = 0;

	for (size_t i = 0; i < config->partitions.count; i++) {
		const struct config_partition *partition = &config->partitions.list[i];
		int error = check_one(partition, capacity, problem);

		if (error)
			return error;
		promised += partition_bytes(partition->min_size, capacity);
		if (promised > capacity)
			return problem_set(problem, -EINVAL,
					   "with that of [partition %s], the min_sizes add up to "
					   "more than cache.size (%s); lower them",
					   partition->name, units_size(capacity).text);
	}
	return 0;
}

void config_partitions_print(const struct config_partitions *partitions, FILE *stream)
{
	for (size_t i = 0; i < partitions->count; i++) {
		const struct config_partition *partition = &partitions->list[i];

		fprintf(stream, "\n[" WORD " %s]\n", partition->name);
		for (const struct config_key *key = keys; key < keys + ARRAY_SIZE(keys); key++) {
			fprintf(stream, "%s = ", key->name);
			key->type->print(key, (const char *)partition + key->offset, stream);
			fputc('\n', stream);
		}
	}
}
