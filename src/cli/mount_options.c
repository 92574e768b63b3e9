#include "mount_options.h"

#include <string.h>

#include "cli.h"

#define BLANKS " \t"

static bool starts_with(const char *text, const char *prefix)
{
	return strncmp(text, prefix, strlen(prefix)) == 0;
}

/* A word with a dot in its name is a setting, except in options such as x-systemd.automount. */
static bool is_setting(const char *word)
{
	return !starts_with(word, "x-") && word[strcspn(word, ".=,")] == '.';
}

/* Whether the word after a setting's comma is one more item of its value: no option looks so. */
static bool continues_value(const char *word)
{
	size_t length = strcspn(word += strspn(word, BLANKS), ",");

	if (starts_with(word, "x-") || memchr(word, '=', length))
		return false;
	return strcspn(word, "*?/.:[]{}") < length || starts_with(word, "at most");
}

/* Copies up to the next comma. "\," does not count, and in a setting it becomes a comma. */
static const char *take_word(struct mount_options *all, const char **cursor)
{
	char *word = all->words + all->words_used, *output = word;
	const char *input = *cursor + strspn(*cursor, BLANKS);
	bool of_setting = is_setting(input), quoted = false;

	if (strlen(input) >= sizeof(all->words) - all->words_used)
		cli_usage_error(&command_mount, "the mount options are too long");
	for (; *input; input++) {
		if (*input == ',' && !quoted && !(of_setting && continues_value(input + 1)))
			break;
		if (of_setting && *input == '"')
			quoted = !quoted && output > word && output[-1] == '=' &&
				 strchr(input + 1, '"');
		if (input[0] == '\\' && input[1] == ',') {
			if (!of_setting)
				*output++ = *input;
			input++;
		}
		*output++ = *input;
	}
	*output++ = '\0';
	all->words_used += (size_t)(output - word);
	*cursor = input + (*input == ',');
	return word;
}

/* libfuse would only call these unknown. */
static void refuse_if_misnamed(const char *word)
{
	char name[64];

	snprintf(name, sizeof(name), "%.*s", (int)strcspn(word, "="), word);
	if (strcmp(name, "subtype") == 0)
		cli_usage_error(&command_mount, "-o subtype cannot be set: larder finds its mounts "
						"by their type");
	if (config_key_meant(name))
		cli_usage_error(&command_mount,
				"-o %s: there is no such option; did you mean '%s=%s'?", word,
				config_key_meant(name),
				word[strlen(name)] ? word + strlen(name) + 1 : "...");
}

static void add_option(struct mount_options *all, const char *word, struct daemon_options *options)
{
	size_t used = strlen(all->for_kernel), room = sizeof(all->for_kernel) - used;

	refuse_if_misnamed(word);
	if ((size_t)snprintf(all->for_kernel + used, room, "%s%s", used ? "," : "", word) >= room)
		cli_usage_error(&command_mount, "the mount options are too long");
	if (strcmp(word, "ro") == 0 || strcmp(word, "rw") == 0)
		options->read_only = strcmp(word, "ro") == 0;
	if (strcmp(word, "allow_other") == 0)
		options->shared = true;
	if (strcmp(word, "allow_other") == 0 || strcmp(word, "allow_root") == 0 ||
	    strcmp(word, "default_permissions") == 0)
		options->check_permissions = true;
}

void mount_options_add(struct mount_options *all, const char *list, struct daemon_options *options,
		       struct config_source *source)
{
	while (*list) {
		const char *word = take_word(all, &list);

		if (is_setting(word))
			cli_config_override(source, "-o", NULL, word);
		else if (starts_with(word, "config="))
			source->file = word + strlen("config=");
		else if (*word)
			add_option(all, word, options);
	}
}
