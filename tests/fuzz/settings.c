/* The input is a config file. Each line is also a quantity, and globs for the next line. */
#include <errno.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include <larder/base/escape.h>
#include <larder/base/glob.h>
#include <larder/base/text_file.h>
#include <larder/base/units.h>
#include <larder/config/config.h>

#include "fuzz.h"

static void try_units(const char *text)
{
	uint64_t size, same_size;
	int64_t time, same_time;
	double ratio, same_ratio;

	if (units_parse_size(text, &size) == 0)
		REQUIRE(units_parse_size(units_exact_size(size).text, &same_size) == 0 &&
			same_size == size && *units_size(size).text);
	if (units_parse_time(text, &time) == 0)
		REQUIRE(units_parse_time(units_time(time).text, &same_time) == 0 &&
			same_time == time);
	if (units_parse_ratio(text, &ratio) == 0)
		REQUIRE(units_parse_ratio(units_percent(ratio).text, &same_ratio) == 0 &&
			fabs(same_ratio - ratio) < 1e-12);
	units_parse_count(text, &size);
}

static void try_escapes(const char *line)
{
	size_t size = ESCAPED_SIZE(strlen(line));
	char *text = malloc(size);

	REQUIRE(text && escape_is_utf8(escape_text(text, size, line)));
	REQUIRE(strcmp(escape_undo(text), line) == 0);
	free(text);
}

static void try_lines(const uint8_t *data, size_t size)
{
	char *text = strndup((const char *)data, size), *rest = text, *previous = NULL;

	while (rest) {
		char *line = strdup(strsep(&rest, "\n")); /* by itself, for ASan to see its ends */

		REQUIRE(line);
		try_units(line);
		try_escapes(line);
		if (previous && !glob_fault(previous))
			glob_matches(previous, line);
		free(previous);
		previous = line;
	}
	free(previous);
	free(text);
}

/* A script could be any file of this machine. */
static int refuse_script(const struct config *config, struct problem *problem)
{
	return *config->policy.script ? problem_set(problem, -EINVAL, "no scripts") : 0;
}

/* The settings in a file as they are printed, or NULL if it is refused. */
static char *reprint(const void *data, size_t size)
{
	struct config_source source = { .file = fuzz_file(data, size),
					.check_policy = refuse_script };
	static struct config config;
	struct problem problem;
	char *text;

	if (config_load(&config, &source, &problem) < 0)
		return NULL;

	FILE *stream = open_memstream(&text, &size);

	REQUIRE(stream);
	config_print(&config, stream);
	REQUIRE(fclose(stream) == 0);
	return text;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	char *once = reprint(data, size), *twice = once ? reprint(once, strlen(once)) : NULL;
	struct problem problem;
	bool of_lines;
	char *items;

	REQUIRE(!once || (twice && strcmp(once, twice) == 0));
	free(once);
	free(twice);
	if (text_file_read_list(fuzz_file(data, size), &items, &of_lines, &problem) >= 0)
		free(items);
	try_lines(data, size);
	return 0;
}
