/* The file of log_use_file(). */
#pragma once

#include <stdbool.h>

/* Appends a line with the time. Returns false if there is no file, or if the write failed. */
bool log_file_write(const char *level, const char *text);
