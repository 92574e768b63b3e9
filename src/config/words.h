/* The other words that people use for a value or for a setting. Letter case never counts. */
#pragma once

#include "keys.h"

#define WORDS_ON	"on true yes y 1 enable enabled"
#define WORDS_OFF	"off false no n disable disabled none null nil"
#define WORDS_UNLIMITED "unlimited infinite infinity inf nolimit"

/* Whether `text` is among `words`, which have blanks between them. '-' and '_' do not count. */
bool config_is_word(const char *text, const char *words);

/* The index of the choice that `text` names, also by a synonym, or -1. */
int config_choice_find(const struct config_key *key, const char *text);
/* The choice that a refused `text` most likely meant, or NULL if that would be a guess. */
const char *config_choice_suggest(const struct config_key *key, const char *text);

/* The setting that other programs call `name`, which has no section, or NULL. */
const char *config_key_suggest(const char *name);
