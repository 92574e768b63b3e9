/* The input is a cache directory's `format` file. */
#include <string.h>

#include <larder/cachedir/cachedir.h>

#include "fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	const char *const backings[] = { NULL, "/slow" };

	fuzz_write("format", data, size);
	for (size_t i = 0; i < 2; i++) {
		struct problem problem = { "" };
		struct cachedir *dir;

		if (cachedir_open(fuzz_directory(), backings[i], &dir, &problem) < 0) {
			REQUIRE(*problem.text);
			continue;
		}
		REQUIRE(dir->recorded && dir->default_size > 0);
		REQUIRE(!backings[i] || strcmp(dir->backing, backings[i]) == 0);
		cachedir_close(dir);
	}
	return 0;
}
