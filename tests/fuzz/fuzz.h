/* What the harnesses share. libFuzzer drives them, or replay.c does. */
#pragma once

#include <stddef.h>
#include <stdint.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* Unlike assert(), this holds in every kind of build. */
#define REQUIRE(condition) ((condition) ? (void)0 : fuzz_fail(__FILE__, __LINE__, #condition))

_Noreturn void fuzz_fail(const char *file, int line, const char *condition);

/* A file in memory with these bytes, until the next call. */
const char *fuzz_file(const void *data, size_t size);

/* A directory that is removed at exit, after the handlers that are registered later have run. */
const char *fuzz_directory(void);

/* Makes a file in that directory. */
void fuzz_write(const char *name, const void *data, size_t size);
