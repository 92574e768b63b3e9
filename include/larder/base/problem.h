/*
 * A failure put into words by the code that knows its cause, for the code that knows where
 * messages go. The text names the cause, the path or setting, and what to do. It may hold raw file
 * names: whoever prints it escapes it.
 */
#pragma once

struct problem {
	char text[2048];
};

/* Fills `problem` and returns `error`, a negative errno. */
int problem_set(struct problem *problem, int error, const char *format, ...)
	__attribute__((format(printf, 3, 4)));
