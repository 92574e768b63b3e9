/* `larder pending --export`. */
#pragma once

#include <stdio.h>

/*
 * Copies the unsent files of a pending list into `directory`, which is made if need be. It
 * overwrites nothing and follows no symlink there. Prints the outcome, and returns the exit status.
 */
int export_run(FILE *list, const char *directory);
