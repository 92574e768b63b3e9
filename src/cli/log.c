#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/escape.h>
#include <larder/base/log.h>
#include <larder/base/units.h>
#include <larder/control/mountpoint.h>

#include "cli.h"
#include "columns.h"
#include "feed.h"

#define MICROSECOND   1000
#define PROCESS_WIDTH 20

enum {
	OPTION_JSON = OPTION_OWN
};

static bool is_op(const struct request_line *line, const char *op)
{
	return strcmp(line->op, op) == 0;
}

static bool moves_bytes(const struct request_line *line)
{
	return is_op(line, "read") || is_op(line, "write");
}

static void print_time(int64_t time)
{
	struct tm fields = { 0 };

	localtime_r(&(time_t){ time / SECOND }, &fields);
	printf("%02d:%02d:%02d.%03d ", fields.tm_hour, fields.tm_min, fields.tm_sec,
	       (int)(time % SECOND / MILLISECOND));
}

static void print_outcome(const struct request_line *line)
{
	const struct request_facts *facts = &line->facts;

	if (facts->error)
		printf(": %s", strerror(facts->error));
	else if (moves_bytes(line))
		printf(": %s at %" PRIu64, units_size(facts->bytes).text, facts->offset);
	else if (strcmp(line->reason, "write") == 0)
		fputs(": to write", stdout);
	else if (*line->reason)
		printf(": miss (%s)", line->reason);
	else if (is_op(line, "open"))
		fputs(": hit", stdout);
}

static void print_text(void *context, const struct request_line *line)
{
	char text[ESCAPED_SIZE(PATH_MAX)];

	print_time(line->facts.time);
	if (line->facts.kind == REQUEST_LOST) {
		printf("lost %" PRIu64 " line%s, which came faster than the log was read\n",
		       line->facts.bytes, units_plural(line->facts.bytes));
		return;
	}
	printf("%9.3f ms  ", (double)line->facts.duration / MILLISECOND);
	fputs(escape_text(text, sizeof(text), line->process), stdout);

	int used = columns_of(text) + printf("[%" PRIu32 "]", line->facts.pid);

	printf("%*s %-8s %s", used < PROCESS_WIDTH ? PROCESS_WIDTH - used : 0, "", line->op,
	       *line->path ? escape_text(text, sizeof(text), line->path) : "(removed)");
	if (*line->new_path)
		printf(" -> %s", escape_text(text, sizeof(text), line->new_path));
	print_outcome(line);
	putchar('\n');
}

/* A busy mount has too many lines to build an object for each. */
static void print_json_text(const char *field, const char *bytes)
{
	char text[ESCAPED_SIZE(PATH_MAX)];

	printf(",\"%s\":\"", field);
	for (const char *at = escape_text(text, sizeof(text), bytes); *at; at++) {
		if (*at == '"' || *at == '\\')
			putchar_unlocked('\\');
		putchar_unlocked(*at);
	}
	putchar_unlocked('"');
}

static const char *json_word(bool value)
{
	return value ? "true" : "false";
}

static void print_json_details(const struct request_line *line)
{
	const struct request_facts *facts = &line->facts;

	printf(",\"uid\":%" PRIu32 ",\"waited\":%s", facts->uid, json_word(facts->waited));
	if (is_op(line, "open"))
		printf(",\"cached\":%s", json_word(!*line->reason));
	if (*line->reason)
		print_json_text("reason", line->reason);
	if (moves_bytes(line))
		printf(",\"offset\":%" PRIu64 ",\"bytes\":%" PRIu64, facts->offset, facts->bytes);
	if (*line->new_path)
		print_json_text("new_path", line->new_path);
}

static void print_json(void *context, const struct request_line *line)
{
	const struct request_facts *facts = &line->facts;
	bool lost = facts->kind == REQUEST_LOST;

	printf("{\"time\":%" PRId64 ".%06" PRId64 ",\"pid\":%" PRIu32, facts->time / SECOND,
	       facts->time % SECOND / MICROSECOND, facts->pid);
	print_json_text("process", line->process);
	print_json_text("op", lost ? "lost" : line->op);
	print_json_text("path", line->path);
	printf(",\"micros\":%" PRId64, facts->duration / MICROSECOND);
	if (facts->error)
		print_json_text("error", strerror(facts->error));
	else
		fputs(",\"error\":null", stdout);
	if (lost)
		printf(",\"lost\":%" PRIu64, facts->bytes);
	else
		print_json_details(line);
	puts("}");
}

static int follow(struct feed *feed, struct problem *problem)
{
	int error = feed_open(feed, problem);

	if (!error && isatty(STDERR_FILENO))
		log_info("following the requests to %s; Ctrl-C ends it", feed->mount->point);
	while (!error && fflush(stdout) == 0)
		error = feed_read(feed, problem);
	feed_close(feed);
	return error;
}

static int run(int argc, char **argv)
{
	struct mount_info mount;
	struct problem problem;
	struct feed feed = { .mount = &mount, .take = print_text };

	while (cli_next_option(&command_log, argc, argv) == OPTION_JSON)
		feed.take = print_json;

	const char *path = cli_operands(&command_log, argc, argv, "MOUNTPOINT")[0];

	if (mountpoint_find_enclosing(path, &mount, &problem) != 0)
		return cli_fail(&problem);

	int error = follow(&feed, &problem);

	if (error == -ENODEV)
		log_info("%s was unmounted", mount.point);
	return error && error != -ENODEV ? cli_fail(&problem) : EXIT_SUCCESS;
}

const struct command command_log = {
	.name = "log",
	.summary = "follow the requests that programs make",
	.usage = "[--json] MOUNTPOINT",
	.help = "Prints a line for each request as it ends: the process, the path, how long it\n"
		"took, and for a miss the reason. Goes on until Ctrl-C, or until the mount ends.\n"
		"\n"
		"      --json  print each line as a JSON object\n",
	.options = (const struct option[]){ { "json", no_argument, NULL, OPTION_JSON }, { 0 } },
	.run = run,
};
