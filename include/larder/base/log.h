/*
 * Messages for a person, one line each, escaped so that file names cannot harm a terminal. They go
 * to stderr. A flood is cut to one message a second, and what was left out is counted. Safe on any
 * thread; errno is kept.
 */
#pragma once

void log_error(const char *format, ...) __attribute__((format(printf, 1, 2)));
void log_warning(const char *format, ...) __attribute__((format(printf, 1, 2)));
void log_info(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* If stderr is systemd's journal, each further line tells its priority. */
void log_detect_journal(void);

/* Sends all further messages to syslog: for a process that has left its terminal. */
void log_use_syslog(void);
