#include "workload.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include <larder/base/path.h>
#include <larder/base/util.h>
#include <larder/config/fit.h>
#include <larder/control/control.h>
#include <larder/control/mountpoint.h>
#include <larder/control/probe.h>

#include "cli.h"

#define ASSUMED_SHARE 0.1 /* of a trace's unique bytes, if no size is given */

#define COLUMNS	   "time,id,size,reader,group,hit"
#define ID_COLUMN  1
#define HIT_COLUMN 5

int workload_print(const struct mount_info *mount, FILE *stream, struct problem *problem)
{
	json_t *answer;
	int error = control_request(mount, "trace", json_object(), NULL, &answer, problem);
	bool divided = !error && json_is_true(json_object_get(answer, "divided"));
	int found = 0;

	if (!error)
		fputs(divided ? COLUMNS ",partition\n" : COLUMNS "\n", stream);
	while (!error) {
		const char *rows = json_string_value(json_object_get(answer, "rows"));
		json_int_t from = control_number(answer, "from"), to = control_number(answer, "to");
		bool written = rows && fputs(rows, stream) >= 0;

		found |= written && *rows;
		json_decref(answer);
		if (!written || from >= to)
			break;
		error = control_request(
			mount, "trace",
			json_pack("{s:I, s:I, s:b}", "from", from, "to", to, "divided", divided),
			NULL, &answer, problem);
	}
	return error ?: found;
}

/* A file in memory, for the readers that take a path. */
struct spool {
	FILE *stream;
	char path[32];
};

static int cannot_spool(struct problem *problem)
{
	return problem_set(problem, -ENOMEM, "cannot hold the mount's history in memory: %s",
			   strerror(errno));
}

static int spool_open(struct spool *spool, struct problem *problem)
{
	int fd = memfd_create("larder-history", MFD_CLOEXEC);

	snprintf(spool->path, sizeof(spool->path), "/proc/self/fd/%d", fd);
	spool->stream = fd < 0 ? NULL : fdopen(fd, "w+");
	if (spool->stream)
		return 0;
	cannot_spool(problem);
	if (fd >= 0)
		close(fd);
	return -ENOMEM;
}

static int spool_flush(const struct spool *spool, struct problem *problem)
{
	return fflush(spool->stream) != 0 || ferror(spool->stream) ? cannot_spool(problem) : 0;
}

static int load_settings(struct workload *workload, const json_t *answer, struct problem *problem)
{
	struct spool spool;
	struct config_source source = { .file = spool.path, .check_policy = engine_check_config };
	int error = spool_open(&spool, problem);

	if (error)
		return error;
	fputs(json_string_value(json_object_get(answer, "config")) ?: "", spool.stream);
	error = spool_flush(&spool, problem) ?: config_load(&workload->config, &source, problem);
	fclose(spool.stream);
	/* Advice does not run the script, and needs to know only that there is one. */
	if (json_is_true(json_object_get(answer, "scripted")))
		snprintf(workload->config.policy.script, sizeof(workload->config.policy.script),
			 "?");
	config_fit_sizes(&workload->config, 0, control_number(answer, "capacity"));
	workload->config.cache.size = control_number(answer, "capacity");
	workload->prefetched = json_number_value(json_object_get(answer, "prefetched"));
	workload->prefetching = json_is_true(json_object_get(answer, "prefetching"));
	snprintf(workload->leader, sizeof(workload->leader), "%s",
		 json_string_value(json_object_get(answer, "leader")) ?: "");
	workload->link =
		(struct sim_link){ control_number(answer, "latency"),
				   (double)control_number(answer, "bytes_per_second"),
				   json_number_value(json_object_get(answer, "overhead")) };
	return error;
}

static const char *column_of(const char *row, int column)
{
	while (column-- && strchr(row, ','))
		row = strchr(row, ',') + 1;
	return row;
}

/* The rows are those that `trace` was loaded from. */
static int load_record(struct workload_record *record, const struct trace *trace, FILE *rows,
		       struct problem *problem)
{
	char *row = NULL;
	size_t room = 0, count = 0;

	record->hits = calloc(trace->count, sizeof(*record->hits));
	record->ids = calloc((size_t)trace->keys + 1, sizeof(*record->ids));
	rewind(rows);
	if (record->hits && record->ids && getline(&row, &room, rows) > 0) {
		for (; count < trace->count && getline(&row, &room, rows) > 0; count++) {
			record->ids[trace->requests[count].key] =
				strtoull(column_of(row, ID_COLUMN), NULL, 10);
			record->hits[count] = *column_of(row, HIT_COLUMN) == '1';
		}
	}
	free(row);
	return count == trace->count ? 0 : cannot_spool(problem);
}

void workload_record_finish(struct workload_record *record)
{
	free(record->hits);
	free(record->ids);
}

static int load_accesses(struct workload *workload, const struct mount_info *mount,
			 struct workload_record *record, struct problem *problem)
{
	struct spool spool;
	int result = spool_open(&spool, problem);

	if (result)
		return result;
	workload->trace = (struct trace){ 0 };
	result = workload_print(mount, spool.stream, problem);
	if (result > 0)
		result = spool_flush(&spool, problem)
				 ?: trace_load(&workload->trace, spool.path,
					       &workload->config.partitions, problem);
	if (!result && record && workload->trace.count)
		result = load_record(record, &workload->trace, spool.stream, problem);
	fclose(spool.stream);
	return result;
}

int workload_of_mount(struct workload *workload, const char *mountpoint,
		      struct workload_record *record, struct problem *problem)
{
	struct mount_info mount;
	json_t *answer;
	int error = mountpoint_find_enclosing(mountpoint, &mount, problem);

	if (!error)
		error = control_request(&mount, "settings", json_object(), NULL, &answer, problem);
	if (error)
		return error;
	error = load_settings(workload, answer, problem);
	if (!error && !workload->config.cache.size)
		error = problem_set(problem, -ENODATA, "%s runs without a cache; its log says why",
				    mountpoint);
	if (!error)
		error = load_accesses(workload, &mount, record, problem);
	if (!error)
		trace_round_sizes(&workload->trace, MAX(control_number(answer, "block_size"), 1));
	json_decref(answer);
	return error;
}

int workload_probe(const char *path)
{
	char absolute[PATH_MAX];
	struct mount_info mount;
	struct problem unused;

	if (strcmp(path, "-") == 0)
		return -ENOTDIR;
	if (mountpoint_find(path, &mount, &unused) == 0)
		return 0;
	return path_absolute(absolute, path) ?: probe_directory(absolute, PROBE_TIMEOUT);
}

bool workload_is_trace(const char *path)
{
	int error = workload_probe(path);

	return error == -ENOTDIR || error == -ENOENT;
}

static bool has_size_flag(const struct config_source *source)
{
	for (size_t i = 0; i < source->override_count; i++)
		if (strcmp(source->overrides[i].flag, "--size") == 0)
			return true;
	return false;
}

int workload_of_trace(struct workload *workload, const char *path, struct config_source *source,
		      struct problem *problem)
{
	struct config *config = &workload->config;

	cli_config_load(source, config);
	workload->prefetched = 0;
	workload->prefetching = false;
	*workload->leader = '\0';
	workload->link = (struct sim_link){ ENGINE_LINK_LATENCY, ENGINE_LINK_SPEED, 0 };

	int error = trace_load(&workload->trace, path, &config->partitions, problem);

	if (error)
		return error;

	uint64_t data = workload->trace.unique_bytes,
		 assumed = MAX(share_of(data, ASSUMED_SHARE), 1);

	config_fit_sizes(config, has_size_flag(source) ? data : 0, assumed);
	workload->size_is_assumed = !config->cache.size;
	if (workload->size_is_assumed)
		config->cache.size = assumed;
	return 0;
}
