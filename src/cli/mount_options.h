/* The lists that `larder mount -o` takes: mount options and settings, with commas between them. */
#pragma once

#include <larder/daemon/daemon.h>

/* Starts as zeros, and must last as long as the options and the source that point into it. */
struct mount_options {
	char for_kernel[2048];
	/* The words of each list. Copies, since cutting up argv would show in ps. */
	char words[4 * PATH_MAX];
	size_t words_used;
};

/* Takes one list apart, or says what is wrong with it and exits. */
void mount_options_add(struct mount_options *all, const char *list, struct daemon_options *options,
		       struct config_source *source);
