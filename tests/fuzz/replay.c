/* Stands in for libFuzzer: gives a harness each file in a directory, once. */
#include <dirent.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

#include <larder/base/path.h>

#include "fuzz.h"

static void replay(const char *path)
{
	FILE *file = fopen(path, "rbe");
	struct stat status;

	fprintf(stderr, "%s\n", path);
	REQUIRE(file && fstat(fileno(file), &status) == 0);

	uint8_t *data = malloc(status.st_size); /* no larger, so that ASan sees an overrun */

	REQUIRE(data && fread(data, 1, status.st_size, file) == (size_t)status.st_size);
	fclose(file);
	LLVMFuzzerTestOneInput(data, status.st_size);
	free(data);
}

int main(int argc, char **argv)
{
	DIR *directory = argc == 2 ? opendir(argv[1]) : NULL;
	char path[PATH_MAX];

	REQUIRE(directory);
	for (const struct dirent *entry; (entry = readdir(directory));) {
		REQUIRE(path_join(path, argv[1], entry->d_name) == 0);
		if (*entry->d_name != '.')
			replay(path);
	}
	closedir(directory);
	return 0;
}
