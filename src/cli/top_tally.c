#include "top_tally.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#include <larder/base/clock.h>
#include <larder/base/util.h>

/* A full table drops the half of its rows that took the least time. */
#define MAX_ROWS 8192
/* A request that is still running after this long is taken to be waiting. */
#define SLOW_REQUEST MILLISECOND

static const char *const data_ops[] = { "open", "read", "write", "flush", "fsync", NULL };
static const char *const changing_ops[] = { "write",   "flush",	   "fsync",	  "fallocate",
					    "create",  "mknod",	   "mkdir",	  "link",
					    "symlink", "unlink",   "rmdir",	  "rename",
					    "setattr", "setxattr", "removexattr", NULL };

const char *cause_name(enum cause cause)
{
	static const char *const names[CAUSES] = { [CAUSE_CACHE] = "cache",
						   [CAUSE_READS] = "reads",
						   [CAUSE_METADATA] = "metadata",
						   [CAUSE_WRITES] = "writes" };

	return names[cause] ?: miss_reason_name((enum miss_reason)cause);
}

static struct row *row_create(uint32_t pid, const char *name)
{
	size_t size = strlen(name) + 1;
	struct row *row = calloc(1, sizeof(*row) + size);

	if (!row)
		return NULL;
	row->pid = pid;
	row->miss = CAUSE_READS;
	memcpy(row->name, name, size);
	return row;
}

static int rows_init(struct rows *rows)
{
	rows->list = (struct row **)calloc(MAX_ROWS, sizeof(struct row *));
	return rows->list ? table_init(&rows->table) : -ENOMEM;
}

static void rows_truncate(struct rows *rows, size_t count)
{
	while (rows->count > count) {
		struct row *row = rows->list[--rows->count];

		table_remove(&rows->table, &row->link);
		free(row);
	}
}

static void rows_finish(struct rows *rows)
{
	rows_truncate(rows, 0);
	table_finish(&rows->table);
	free((void *)rows->list);
}

int tally_init(struct tally *tally, int64_t window)
{
	*tally = (struct tally){ .window = window, .all = row_create(0, "") };
	return tally->all ? rows_init(&tally->processes) ?: rows_init(&tally->files) : -ENOMEM;
}

void tally_finish(struct tally *tally)
{
	rows_finish(&tally->processes);
	rows_finish(&tally->files);
	free(tally->all);
}

static void add_amounts(struct amounts *sum, const struct amounts *more)
{
	sum->hits += more->hits;
	sum->metadata += more->metadata;
	sum->errors += more->errors;
	sum->read_bytes += more->read_bytes;
	sum->written_bytes += more->written_bytes;
	for (size_t reason = 0; reason < MISS_REASONS; reason++)
		sum->misses[reason] += more->misses[reason];
	for (size_t cause = 0; cause < CAUSES; cause++)
		sum->time[cause] += more->time[cause];
}

static void sum_up(struct row *row)
{
	row->sum = (struct amounts){ 0 };
	row->misses = 0;
	row->time = 0;
	row->cause = CAUSE_CACHE;
	memcpy(row->sum.time, row->running_time, sizeof(row->sum.time));
	for (size_t step = 0; step < TALLY_STEPS; step++)
		add_amounts(&row->sum, &row->steps[step]);
	for (size_t reason = 0; reason < MISS_REASONS; reason++)
		row->misses += row->sum.misses[reason];
	for (enum cause cause = 0; cause < CAUSES; cause++) {
		row->time += row->sum.time[cause];
		if (row->sum.time[cause] > row->sum.time[row->cause])
			row->cause = cause;
	}
}

static int compare_rows(const void *left, const void *right)
{
	const struct row *a = *(struct row *const *)left, *b = *(struct row *const *)right;

	return (a->time < b->time) - (a->time > b->time);
}

static void rank_rows(struct rows *rows)
{
	size_t busy = 0;

	for (size_t i = 0; i < rows->count; i++) {
		sum_up(rows->list[i]);
		busy += rows->list[i]->time > 0;
	}
	qsort((void *)rows->list, rows->count, sizeof(struct row *), compare_rows);
	rows_truncate(rows, busy);
}

void tally_rank(struct tally *tally)
{
	sum_up(tally->all);
	rank_rows(&tally->processes);
	rank_rows(&tally->files);
}

static struct row *row_for(struct rows *rows, uint32_t pid, const char *name)
{
	uint64_t key = XXH3_64bits_withSeed(name, strlen(name), pid);

	for (struct table_link *link = table_find(&rows->table, key); link;
	     link = table_find_next(link)) {
		struct row *row = container_of(link, struct row, link);

		if (row->pid == pid && strcmp(row->name, name) == 0)
			return row;
	}
	if (rows->count == MAX_ROWS) {
		rank_rows(rows);
		rows_truncate(rows, MAX_ROWS / 2);
	}

	struct row *row = row_create(pid, name);

	if (row) {
		table_insert(&rows->table, &row->link, key);
		rows->list[rows->count++] = row;
	}
	return row;
}

static void visit_rows(struct tally *tally, void (*visit)(struct row *row, unsigned step))
{
	visit(tally->all, tally->step);
	for (size_t i = 0; i < tally->processes.count; i++)
		visit(tally->processes.list[i], tally->step);
	for (size_t i = 0; i < tally->files.count; i++)
		visit(tally->files.list[i], tally->step);
}

static void clear_step(struct row *row, unsigned step)
{
	row->steps[step] = (struct amounts){ 0 };
}

static void clear_running(struct row *row, unsigned step)
{
	row->running = 0;
	memset(row->running_time, 0, sizeof(row->running_time));
}

void tally_advance(struct tally *tally)
{
	tally->step = (tally->step + 1) % TALLY_STEPS;
	tally->lost[tally->step] = 0;
	visit_rows(tally, clear_step);
}

/* `list` ends with NULL. */
static bool is_one_of(const char *op, const char *const *list)
{
	while (*list && strcmp(op, *list) != 0)
		list++;
	return *list;
}

static enum miss_reason reason_of(const struct request_line *line)
{
	for (enum miss_reason reason = MISS_FIRST; reason < MISS_REASONS; reason++)
		if (strcmp(line->reason, miss_reason_name(reason)) == 0)
			return reason;
	return MISS_NONE;
}

/* What the request spent its time on, provided that it had to wait. */
static enum cause cause_of(const struct request_line *line, const struct row *file)
{
	if (strcmp(line->op, "read") == 0)
		return file->miss;
	if (strcmp(line->reason, "write") == 0 || is_one_of(line->op, changing_ops))
		return CAUSE_WRITES;
	/* A hit waits for the end of a prefetch, and a running open has no reason yet. */
	if (strcmp(line->op, "open") == 0 && !*line->reason)
		return CAUSE_READS;
	return reason_of(line) ? (enum cause)reason_of(line) : CAUSE_METADATA;
}

static struct amounts amounts_of(const struct request_line *line, enum cause cause)
{
	const struct request_facts *facts = &line->facts;
	bool opened = strcmp(line->op, "open") == 0 && !facts->error;
	struct amounts amounts = {
		.hits = opened && !*line->reason,
		.metadata = !is_one_of(line->op, data_ops),
		.errors = facts->error && facts->error != ENOENT && facts->error != ENODATA &&
			  facts->error != EOPNOTSUPP && facts->error != ESTALE,
		.read_bytes = cause == CAUSE_WRITES ? 0 : facts->bytes,
		.written_bytes = cause == CAUSE_WRITES ? facts->bytes : 0,
	};

	amounts.misses[reason_of(line)] = opened && reason_of(line);
	amounts.time[facts->waited ? cause : CAUSE_CACHE] = MAX(facts->duration, 1);
	return amounts;
}

static void add_running(struct row *row, enum cause cause, int64_t duration)
{
	row->running++;
	row->running_time[duration < SLOW_REQUEST ? CAUSE_CACHE : cause] += MAX(duration, 1);
}

static void add_request(struct tally *tally, const struct request_line *line)
{
	struct row *file = row_for(&tally->files, 0, line->path);
	struct row *process = row_for(&tally->processes, line->facts.pid, line->process);

	if (!file || !process)
		return;

	struct row *rows[] = { tally->all, process, file };
	enum cause cause = cause_of(line, file);
	struct amounts amounts = amounts_of(line, cause);

	if (line->facts.kind == REQUEST_RUNNING) {
		for (size_t i = 0; i < ARRAY_SIZE(rows); i++)
			add_running(rows[i], cause, line->facts.duration);
		return;
	}
	for (size_t i = 0; i < ARRAY_SIZE(rows); i++)
		add_amounts(&rows[i]->steps[tally->step], &amounts);
	if (strcmp(line->op, "open") == 0 && (reason_of(line) || amounts.hits))
		file->miss = cause;
}

void tally_add(void *context, const struct request_line *line)
{
	struct tally *tally = context;

	if (line->facts.kind == REQUEST_LOST)
		tally->lost[tally->step] += line->facts.bytes;
	else if (line->facts.kind == REQUEST_ROLL)
		visit_rows(tally, clear_running);
	else
		add_request(tally, line);
}
