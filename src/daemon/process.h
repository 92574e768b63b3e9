/* The daemon as a Unix process. */
#pragma once

#include <larder/daemon/daemon.h>

/*
 * Forks. The daemon gets 0, with its own session and only the standard descriptors and `*ready`.
 * The caller gets 1 once the daemon has reported, with the `*outcome`.
 */
int process_fork(int *ready, enum daemon_outcome *outcome);

/* Leaves the terminal for syslog. */
void process_leave_terminal(void);

/* Leaves the terminal, and reports to the parent. Fails if the parent has given up. */
int process_report(int ready, enum daemon_outcome outcome);

/* Tells systemd, if it started us and listens. `state` is as for sd_notify(3). */
void process_notify(const char *state);

/*
 * Sets the umask, the working directory, the limits and the signals. Call it before any thread
 * starts. Returns a signalfd for SIGCHLD, SIGHUP, SIGINT and SIGTERM.
 */
int process_prepare(void);

/* Returns freed memory to the system once the process is idle. Call each second, on one thread. */
void process_trim_heap(void);
