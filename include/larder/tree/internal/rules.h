/* Applying cache.include, cache.exclude and cache.pin as files are opened and renamed. */
#pragma once

#include "state.h"

/* Takes new rules, and tells the rules listener if they differ from the old ones. */
void rules_configure(struct tree *tree, const struct config_rules *rules);
/* Pins or unpins a file that is being opened, and makes its copy stream if it may not be cached. */
void rules_note_open(struct content *content);
/* Gives `file`, which may be NULL, the pin by command of the id that it replaces, which may be 0.
 */
void rules_pass_on_pin(uint64_t replaced, struct node *file);
/* Keeps a name pinned that was found to lead to `file` instead of the id `replaced`. */
void rules_note_replacement(struct node *parent, const char *text, uint64_t replaced,
			    struct node *file);
/* Judges a renamed file by its new path. For a directory, tells the rules listener. */
void rules_note_rename(struct node *node);
