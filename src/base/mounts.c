#include <larder/base/mounts.h>

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>

#include <larder/base/path.h>

/* One line of the table. The strings point into `line`. */
struct entry {
	struct entry *next;
	uint64_t id, parent;
	dev_t device;
	const char *root, *point, *options, *type, *source, *super_options;
	char line[];
};

static bool is_octal_escape(const char *text)
{
	return text[0] == '\\' && strspn(text + 1, "01234567") >= 3;
}

/* Cuts off the next field and undoes its escapes. */
static const char *next_field(char **cursor)
{
	char *field = strsep(cursor, " \n"), *output = field;

	if (!field)
		return "";
	for (const char *input = field; *input; input++) {
		if (is_octal_escape(input)) {
			*output++ =
				(char)((input[1] & 7) << 6 | (input[2] & 7) << 3 | (input[3] & 7));
			input += 3;
		} else {
			*output++ = *input;
		}
	}
	*output = '\0';
	return field;
}

static dev_t parse_device(const char *text)
{
	char *colon;
	unsigned long major = strtoul(text, &colon, 10);

	return makedev(major, *colon ? strtoul(colon + 1, NULL, 10) : 0);
}

static void parse_entry(struct entry *entry)
{
	char *cursor = entry->line;

	entry->id = strtoull(next_field(&cursor), NULL, 10);
	entry->parent = strtoull(next_field(&cursor), NULL, 10);
	entry->device = parse_device(next_field(&cursor));
	entry->root = next_field(&cursor);
	entry->point = next_field(&cursor);
	entry->options = next_field(&cursor);
	while (cursor && strcmp(next_field(&cursor), "-") != 0)
		continue; /* optional fields */
	entry->type = next_field(&cursor);
	entry->source = next_field(&cursor);
	entry->super_options = next_field(&cursor);
}

/* Lists the mounts on the way to `path`, the table's last one first. */
static int read_entries(FILE *table, const char *path, struct entry **entries)
{
	char *line = NULL;
	size_t room = 0;
	ssize_t length;

	while ((length = getline(&line, &room, table)) >= 0) {
		struct entry *entry = malloc(sizeof(*entry) + (size_t)length + 1);

		if (!entry)
			break;
		memcpy(entry->line, line, (size_t)length + 1);
		parse_entry(entry);
		if (*entry->point == '/' && path_is_within(path, entry->point)) {
			entry->next = *entries;
			*entries = entry;
		} else {
			free(entry);
		}
	}
	free(line);
	if (ferror(table))
		return -EIO;
	return length < 0 && feof(table) ? 0 : -ENOMEM;
}

static bool is_child(const struct entry *entry, const struct entry *parent)
{
	return entry != parent && entry->parent == parent->id;
}

static bool has_parent(const struct entry *entries, const struct entry *entry)
{
	for (; entries; entries = entries->next)
		if (is_child(entry, entries))
			return true;
	return false;
}

/* The mount that a lookup enters next: the child nearest the root, which hides the deeper ones. */
static const struct entry *next_mount(const struct entry *entries, const struct entry *current)
{
	const struct entry *next = NULL;

	for (const struct entry *entry = entries; entry; entry = entry->next) {
		bool follows = current ? is_child(entry, current) : !has_parent(entries, entry);

		if (follows && (!next || strlen(entry->point) < strlen(next->point)))
			next = entry;
	}
	return next;
}

static int describe_last_mount(const struct entry *entries, struct mount_info *info)
{
	const struct entry *found = NULL, *next;

	/* One step an entry at most, in case the table changed as it was read. */
	for (const struct entry *step = entries; step && (next = next_mount(entries, found));
	     step = step->next)
		found = next;
	if (!found)
		return -ENOENT;
	info->id = found->id;
	info->device = found->device;
	snprintf(info->type, sizeof(info->type), "%s", found->type);
	snprintf(info->source, sizeof(info->source), "%s", found->source);
	snprintf(info->root, sizeof(info->root), "%s", found->root);
	snprintf(info->point, sizeof(info->point), "%s", found->point);
	snprintf(info->options, sizeof(info->options), "%s", found->options);
	snprintf(info->super_options, sizeof(info->super_options), "%s", found->super_options);
	return 0;
}

int mounts_find_in(const char *table, const char *path, struct mount_info *info)
{
	struct entry *entries = NULL;
	FILE *file = fopen(table, "re");
	int error;

	if (!file)
		return -errno;
	error = read_entries(file, path, &entries);
	fclose(file);
	if (!error)
		error = describe_last_mount(entries, info);
	while (entries) {
		struct entry *next = entries->next;

		free(entries);
		entries = next;
	}
	return error;
}

int mounts_find(const char *path, struct mount_info *info)
{
	return mounts_find_in("/proc/self/mountinfo", path, info);
}

const char *mounts_option(const char *options, const char *name)
{
	size_t length = strlen(name);

	while (*options) {
		if (strcspn(options, "=,") == length && strncmp(options, name, length) == 0)
			return options[length] == '=' ? options + length + 1 : "";
		options += strcspn(options, ",");
		options += *options == ',';
	}
	return NULL;
}
