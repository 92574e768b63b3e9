/*
 * `larder --complete WORD...`, which the shells' completions ask, so that they never go stale. The
 * last WORD is the one being typed. The first line of the answer is "files", "mounts" or "words";
 * after "words", each line is a replacement for that WORD, and perhaps a tab and a description.
 */
#include <stdlib.h>
#include <string.h>

#include <larder/engine/engine.h>

#include "cli.h"

/* `word` is being typed; what is completed is its end, from `part` on. */
struct typing {
	const char *word, *part;
};

static void offer(struct typing typing, const char *candidate, const char *suffix)
{
	if (strncmp(candidate, typing.part, strlen(typing.part)) == 0)
		printf("%.*s%s%s\n", (int)(typing.part - typing.word), typing.word, candidate,
		       suffix);
}

static struct typing after_last_comma(struct typing typing)
{
	const char *comma = strrchr(typing.part, ',');

	return (struct typing){ typing.word, comma ? comma + 1 : typing.part };
}

static void offer_commands(const struct command *const *commands, size_t count, const char *word)
{
	puts("words");
	for (size_t i = 0; i < count; i++)
		if (strncmp(commands[i]->name, word, strlen(word)) == 0)
			printf("%s\t%s\n", commands[i]->name, commands[i]->summary);
	if (*word == '-') {
		offer((struct typing){ word, word }, "--help", "");
		offer((struct typing){ word, word }, "--version", "");
	}
}

static void offer_options(const struct command *command, const char *word)
{
	struct typing typing = { word, word };
	char name[64];

	puts("words");
	offer(typing, "--help", "");
	for (const struct option *option = command->options; option && option->name; option++) {
		snprintf(name, sizeof(name), "--%s", option->name);
		offer(typing, name, "");
	}
}

static void offer_policies(struct typing typing)
{
	for (size_t i = 0; engine_policy_name(i); i++)
		offer(typing, engine_policy_name(i), "");
}

static void offer_settings(struct typing typing)
{
	const char *const *choices, *name;

	for (size_t i = 0; (name = config_key_name(i, &choices)); i++) {
		size_t length = strlen(name);

		offer(typing, name, "=");
		if (strncmp(typing.part, name, length) != 0 || typing.part[length] != '=')
			continue;

		struct typing value = { typing.word, typing.part + length + 1 };

		if (strcmp(name, "policy.name") == 0)
			offer_policies(value);
		for (; choices && *choices; choices++)
			offer(value, *choices, "");
	}
}

static void offer_mount_options(struct typing typing)
{
	offer(typing, "ro", "");
	offer(typing, "allow_other", "");
	offer_settings(typing);
}

static bool is_flag(const char *flag, const char *name)
{
	return strcspn(flag, "=") == strlen(name) && strncmp(flag, name, strlen(name)) == 0;
}

static void offer_values(const struct command *command, const char *flag, struct typing typing)
{
	if (is_flag(flag, "--set")) {
		puts("words");
		offer_settings(typing);
	} else if (is_flag(flag, "--policy")) {
		puts("words");
		offer_policies(after_last_comma(typing));
	} else if (is_flag(flag, "-o") && command == &command_mount) {
		puts("words");
		offer_mount_options(after_last_comma(typing));
	} else {
		puts("files");
	}
}

static bool takes_value(const struct command *command, const char *flag)
{
	const char *letter;

	if (flag[0] != '-' || !flag[1])
		return false;
	for (const struct option *option = command->options; option && option->name; option++)
		if (flag[1] == '-' && strcmp(flag + 2, option->name) == 0)
			return option->has_arg == required_argument;
	letter = command->short_options ? strchr(command->short_options, flag[1]) : NULL;
	return letter && letter[1] == ':' && !flag[2];
}

static bool wants_running_mount(const struct command *command)
{
	return command != &command_mount && strstr(command->usage, "MOUNTPOINT");
}

static void offer_arguments(const struct command *command, const char *previous, const char *word)
{
	const char *equals = strchr(word, '=');

	if (takes_value(command, previous))
		offer_values(command, previous, (struct typing){ word, word });
	else if (*word == '-' && equals)
		offer_values(command, word, (struct typing){ word, equals + 1 });
	else if (*word == '-')
		offer_options(command, word);
	else
		puts(wants_running_mount(command) ? "mounts" : "files");
}

int complete_run(const struct command *const *commands, size_t count, int argc, char **argv)
{
	if (argc < 2 || (argc == 2 && strcmp(argv[0], "help") == 0)) {
		offer_commands(commands, count, argc ? argv[argc - 1] : "");
		return EXIT_SUCCESS;
	}
	for (size_t i = 0; i < count; i++)
		if (strcmp(argv[0], commands[i]->name) == 0)
			offer_arguments(commands[i], argv[argc - 2], argv[argc - 1]);
	return EXIT_SUCCESS;
}
