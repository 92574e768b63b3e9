/*
 * Sizes, times, counts and percentages as people write them. The parsers take any letter case and
 * blanks around the number, and return -EINVAL for bad text or -ERANGE for too large a value.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Binary: "4096", "500M", "1.5 GiB", "10gb". Rounds down to a byte. At most 4 EiB. */
int units_parse_size(const char *text, uint64_t *bytes);
/* Whether a size is a bare number so small, above 0 and below 1 MiB, that a unit was likely meant.
 */
bool units_size_lacks_unit(const char *text);
/* "250ms", "30s", "5m", "2h", "7d", "1h 30m", or bare seconds. At most 100 years. */
int units_parse_time(const char *text, int64_t *nanoseconds);
/* A whole number. */
int units_parse_count(const char *text, uint64_t *count);
/* "95%" gives 0.95. The sign is required, and the value may pass 100%. */
int units_parse_percent(const char *text, double *fraction);
/* From 0 to 1: "90%", "90" or "0.9". A bare "1" could mean two things, and is refused. */
int units_parse_ratio(const char *text, double *fraction);

/* Returned by value, so that `units_size(n).text` can be an argument of printf. */
struct units_text {
	char text[32];
};

/* Rounded, for a person: "1.5 GiB". */
struct units_text units_size(uint64_t bytes);
/* Exact forms, which parse back to the value given: "1536M", "90s", "99.5%". */
struct units_text units_exact_size(uint64_t bytes);
struct units_text units_time(int64_t nanoseconds);
struct units_text units_percent(double fraction);

/* The ending of an English noun. */
static inline const char *units_plural(uint64_t count)
{
	return count == 1 ? "" : "s";
}
