/*
 * Messages for a person, one line each, escaped so that file names cannot harm a terminal. They go
 * to stderr. A flood is cut to one message a second, and what was left out is counted. Debug
 * messages have a larger allowance of their own. Safe on any thread; errno is kept.
 */
#pragma once

#include <stdbool.h>

enum log_level {
	LOG_LEVEL_ERROR,
	LOG_LEVEL_WARNING,
	LOG_LEVEL_INFO,
	LOG_LEVEL_DEBUG
};

void log_error(const char *format, ...) __attribute__((format(printf, 1, 2)));
void log_warning(const char *format, ...) __attribute__((format(printf, 1, 2)));
void log_info(const char *format, ...) __attribute__((format(printf, 1, 2)));
void log_debug(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Leaves out the messages that are less important than `level`, which starts as LOG_LEVEL_INFO. */
void log_set_level(enum log_level level);
bool log_wants(enum log_level level);

/* If stderr is systemd's journal, each further line tells its priority. */
void log_detect_journal(void);

/* Sends all further messages to syslog: for a process that has left its terminal. */
void log_use_syslog(void);

/*
 * Appends all further messages to a file, and none to syslog. An empty `path` ends that. The file
 * is opened anew even if it is in use. At 16 MiB it is renamed to PATH.1, and another is begun.
 * After a failure the messages go where they went. One thread at a time may call this.
 */
int log_use_file(const char *path);
