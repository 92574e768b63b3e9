/* Which programs may become the serving process. */
#pragma once

#include <larder/base/problem.h>

/*
 * A container or a sandbox can have the owner's uid and reach the control socket, but must not get
 * a program of its own run outside. So `program` must have been opened in our own mount namespace,
 * or be the file at the path `installed`.
 */
int program_check(int program, const char *installed, struct problem *problem);
