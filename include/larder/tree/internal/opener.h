/*
 * A server may refuse root a file that it lets a user open. So a descriptor remembers that user,
 * for fetches in the background and for opening the file again after it was parked.
 */
#pragma once

#include "handle.h"

/* Notes the calling thread's user, whose open of `handle` has succeeded. */
void opener_note(struct handle *handle);
/*
 * Makes the thread's calls those of the descriptor's opener; a client who reads keeps its own name.
 * Returns the user to give back to backing_set_user().
 */
struct backing_user opener_assume(const struct descriptor *descriptor);
