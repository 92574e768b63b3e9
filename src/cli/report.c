#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include <larder/base/util.h>
#include <larder/control/control.h>
#include <larder/control/mountpoint.h>
#include <larder/report/report.h>

#include "cli.h"
#include "pending_list.h"
#include "workload.h"

enum {
	OPTION_SIZE = OPTION_OWN,
	OPTION_POLICY
};

struct job {
	struct config_source source;
	const char *path, *output;
	struct mount_info mount;
	struct workload workload;
	struct workload_record record;
	struct report report;
};

static void take_option(struct job *job, int option)
{
	if (option == 'o')
		job->output = optarg;
	else if (option == OPTION_SIZE)
		cli_config_override(&job->source, "--size", "cache.size", optarg);
	else if (option == OPTION_POLICY)
		cli_config_override(&job->source, "--policy", "policy.name", optarg);
	else
		cli_config_option(&job->source, option);
}

static int load_refusals(struct job *job, struct problem *problem)
{
	struct report_pending *pending = &job->report.pending;
	json_t *item = NULL;
	FILE *list;
	int result = pending_list_of_mount(&job->mount, &list, problem);

	if (result)
		return result;
	while ((result = pending_list_next(list, &item, problem)) > 0) {
		struct report_refusal *refusal = &pending->refusals[pending->refusal_count];

		if (pending->refusal_count == REPORT_MAX_FILES ||
		    strcmp(pending_text(item, "state"), "refused") != 0)
			continue;
		snprintf(refusal->name, sizeof(refusal->name), "%s", pending_text(item, "path"));
		snprintf(refusal->reason, sizeof(refusal->reason), "%s",
			 pending_text(item, "error") ?: "");
		pending->refusal_count++;
	}
	fclose(list);
	return result;
}

static int load_pending(struct job *job, struct problem *problem)
{
	struct report_pending *pending = &job->report.pending;
	json_t *stats;
	int error = control_request(&job->mount, "stats", json_object(), NULL, &stats, problem);

	if (error)
		return error;
	pending->files = control_number(stats, "pending_files");
	pending->bytes = control_number(stats, "pending_bytes");
	pending->refused_files = control_number(stats, "refused_files");
	pending->conflicts = control_number(stats, "conflicts");
	json_decref(stats);
	return pending->refused_files ? load_refusals(job, problem) : 0;
}

static int load_mount(struct job *job, struct problem *problem)
{
	int error;

	if (job->source.file || job->source.override_count)
		cli_usage_error(&command_report, "a mount has its own settings; to try others, "
						 "report on what 'larder trace' prints");
	error = workload_of_mount(&job->workload, job->path, &job->record, problem);
	job->report.subject = job->mount.point;
	job->report.recorded_hits = job->record.hits;
	job->report.is_mount = true;
	return error ?: load_pending(job, problem);
}

static int load_trace(struct job *job, struct problem *problem)
{
	int error = workload_of_trace(&job->workload, job->path, &job->source, problem);

	job->report.subject = strcmp(job->path, "-") == 0 ? "a trace" : basename(job->path);
	job->report.size_is_assumed = job->workload.size_is_assumed;
	return error;
}

static int load(struct job *job, struct problem *problem)
{
	struct stat input, output;
	bool is_stdin = strcmp(job->path, "-") == 0;
	int error = workload_is_trace(job->path)
			    ? -ENOENT
			    : mountpoint_find_enclosing(job->path, &job->mount, problem);

	if (!error)
		return load_mount(job, problem);
	if ((is_stdin ? fstat(fileno(stdin), &input) : stat(job->path, &input)) != 0)
		return load_trace(job, problem); /* which says what is wrong */
	if (S_ISDIR(input.st_mode) && !is_stdin)
		return error;
	if (S_ISREG(input.st_mode) && stat(job->output, &output) == 0 &&
	    input.st_dev == output.st_dev && input.st_ino == output.st_ino)
		cli_usage_error(&command_report, "-o %s would overwrite the trace", job->output);
	return load_trace(job, problem);
}

static int name_from_mount(struct job *job, struct problem *problem)
{
	for (size_t i = 0; i < job->report.file_count; i++) {
		struct report_file *file = &job->report.files[i];
		json_t *answer, *question = json_pack("{s:I}", "id",
						      (json_int_t)job->record.ids[file->key]);
		int error = control_request(&job->mount, "path", question, NULL, &answer, problem);

		if (error)
			return error;
		snprintf(file->name, sizeof(file->name), "%s",
			 json_string_value(json_object_get(answer, "path")) ?: "");
		json_decref(answer);
	}
	return 0;
}

/* A loaded trace keeps no names, so it is read again. A pipe's files go without. */
static int name_from_trace(struct job *job, struct problem *problem)
{
	struct report *report = &job->report;
	size_t missing = report->file_count;
	struct trace_reader *reader;
	struct engine_access access;
	char key[PATH_MAX];
	struct stat input;
	int result;

	if (strcmp(job->path, "-") == 0 || stat(job->path, &input) != 0 || !S_ISREG(input.st_mode))
		return 0;
	result = trace_open(job->path, &reader, problem);
	if (result)
		return result;
	for (size_t i = 0; missing && i < report->trace->count; i++) {
		result = trace_read(reader, &access, 1, problem);
		if (result <= 0)
			break;
		for (struct report_file *file = report->files;
		     file < report->files + report->file_count; file++) {
			if (file->key != report->trace->requests[i].key || *file->name)
				continue;
			trace_last_key(reader, &access, key, sizeof(key));
			escape_text(file->name, sizeof(file->name), key);
			missing--;
		}
	}
	trace_close(reader);
	return MIN(result, 0);
}

static int save(const struct job *job, struct problem *problem)
{
	FILE *page;
	bool failed;

	if (strcmp(job->output, "-") == 0) {
		report_write(&job->report, stdout);
		return 0;
	}
	page = fopen(job->output, "we");
	if (page) {
		report_write(&job->report, page);
		failed = ferror(page);
		if (fclose(page) == 0 && !failed)
			return 0;
	}
	return problem_set(problem, -EIO, "cannot write %s: %s", job->output, strerror(errno));
}

static int make_report(struct job *job, struct problem *problem)
{
	struct report *report = &job->report;
	int error;

	report->trace = &job->workload.trace;
	report->config = &job->workload.config;
	report->link = job->workload.link;
	error = report_study(report, problem);
	if (!error)
		error = (report->is_mount ? name_from_mount : name_from_trace)(job, problem);
	if (!error)
		error = save(job, problem);
	report_finish(report);
	return error;
}

static int run(int argc, char **argv)
{
	static struct job job; /* too large for the stack */
	struct problem problem;
	int option, error;

	while ((option = cli_next_option(&command_report, argc, argv)) != -1)
		take_option(&job, option);
	job.path = cli_operands(&command_report, argc, argv, "MOUNTPOINT|TRACE")[0];
	if (!job.output || !*job.output)
		cli_usage_error(&command_report, "-o FILE.html is missing");
	error = load(&job, &problem) ?: make_report(&job, &problem);
	trace_finish(&job.workload.trace);
	workload_record_finish(&job.record);
	return error ? cli_fail(&problem) : EXIT_SUCCESS;
}

static const struct option options[] = {
	{ "output", required_argument, NULL, 'o' },
	{ "size", required_argument, NULL, OPTION_SIZE },
	{ "policy", required_argument, NULL, OPTION_POLICY },
	CLI_CONFIG_OPTIONS,
	{ 0 },
};

const struct command command_report = {
	.name = "report",
	.summary = "draw the advice and the history as a web page",
	.usage = "-o FILE.html [OPTION]... MOUNTPOINT | TRACE",
	.help = "Writes one self-contained page: the advice, the miss-ratio curves, the policies,\n"
		"hits and misses over time, the fans, and the files that cost the most waiting.\n"
		"\n"
		"  -o, --output FILE    where to write it; - for stdout\n"
		"\n"
		"For a TRACE (- for stdin), these describe the cache:\n"
		"\n"
		"      --size SIZE      its size (default: cache.size, or else a tenth of the "
		"data)\n"
		"      --policy NAME    its policy (default: policy.name)\n" CLI_CONFIG_HELP,
	.options = options,
	.short_options = CLI_CONFIG_SHORT_OPTIONS "o:",
	.run = run,
};
