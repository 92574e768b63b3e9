#include "words.h"

#include <ctype.h>
#include <string.h>

#include <larder/base/nearest.h>
#include <larder/base/util.h>

struct synonyms {
	const char *key, *choice;
	const char *accepted;  /* the words that can mean nothing else */
	const char *suggested; /* the words that are refused, with this choice as the advice */
};

static const struct synonyms synonyms[] = {
	{ "cache.verify", "always", WORDS_ON, "all full" },
	{ "cache.verify", "crash", "oncrash aftercrash", WORDS_OFF " 0 never auto" },
	{ "backing.offline", "serve", "stale cache cached", WORDS_ON " allow" },
	{ "backing.offline", "fail", "error", WORDS_OFF " 0 deny never" },
	{ "write.mode", "back", "writeback writebehind behind", "async delayed deferred" },
	{ "write.mode", "through", "writethrough thru writethru", "sync direct" },
	{ "write.fsync", "backing", "remote server backend", "always full" },
	{ "write.fsync", "local", "cache disk", "never" },
	{ "policy.goal", "time", "latency", "speed" },
	{ "policy.goal", "files", "file", "hits misses count hitratio hitrate requests" },
	{ "policy.goal", "bytes", "byte", "size traffic bandwidth" },
	{ "log.level", "error", "err errors", WORDS_OFF " quiet silent fatal critical" },
	{ "log.level", "warning", "warn warnings", "" },
	{ "log.level", "info", "information notice", "normal" },
	{ "log.level", "debug", "trace verbose", "all" },
	{ "prefetch.mode", "auto", "all", "always aggressive sequential" },
};

static const struct {
	const char *key, *names;
} other_names[] = {
	{ "cache.dir", "path directory folder location cachedir cachepath" },
	{ "cache.size", "maxsize capacity limit quota cachesize maxcachesize" },
	{ "cache.min_free", "free reserve minfreespace freespace" },
	{ "cache.exclude", "ignore skip nocache" },
	{ "backing.ttl", "maxage expire expiry attrtimeout entrytimeout dircachetime" },
	{ "backing.concurrency", "threads workers jobs transfers parallel" },
	{ "backing.read_limit", "bwlimit bandwidth ratelimit" },
	{ "write.mode", "writeback writethrough writemode" },
	{ "policy.name", "policy eviction algorithm" },
	{ "policy.script", "lua" },
	{ "prefetch.mode", "prefetch" },
	{ "tier.servers", "hosts memcached" },
	{ "log.level", "loglevel verbose verbosity" },
	{ "log.file", "logfile" },
	{ "metrics.listen", "metrics port address bind" },
};

static bool equals_word(const char *text, const char *word, size_t length)
{
	size_t matched = 0;

	for (; *text; text++) {
		if (matched && strchr("-_ ", *text))
			continue;
		if (matched == length || tolower((unsigned char)*text) != word[matched++])
			return false;
	}
	return matched == length;
}

bool config_is_word(const char *text, const char *words)
{
	for (size_t length; (length = strcspn(words, " ")); words += length + !!words[length])
		if (equals_word(text, words, length))
			return true;
	return false;
}

static int index_of(const struct config_key *key, const char *choice)
{
	for (int i = 0; key->choices[i]; i++)
		if (strcasecmp(choice, key->choices[i]) == 0)
			return i;
	return -1;
}

/* A setting that has the choice "off" is a switch, and its first other choice turns it on. */
static int find_switched(const struct config_key *key, const char *text)
{
	int off = index_of(key, "off");

	if (off >= 0 && config_is_word(text, WORDS_OFF " 0 never"))
		return off;
	return off >= 0 && config_is_word(text, WORDS_ON) ? off == 0 : -1;
}

int config_choice_find(const struct config_key *key, const char *text)
{
	if (index_of(key, text) >= 0)
		return index_of(key, text);
	for (const struct synonyms *row = synonyms; row < synonyms + ARRAY_SIZE(synonyms); row++)
		if (strcmp(row->key, key->name) == 0 && config_is_word(text, row->accepted))
			return index_of(key, row->choice);
	return find_switched(key, text);
}

/* Spelling alone would take "on" for "off". So the words for on and off compete as well. */
const char *config_choice_suggest(const struct config_key *key, const char *text)
{
	static const char *const switches[] = {
		"on", "true", "yes", "enabled", "false", "disabled"
	};
	struct nearest nearest = { .wrong = text };

	for (const struct synonyms *row = synonyms; row < synonyms + ARRAY_SIZE(synonyms); row++)
		if (strcmp(row->key, key->name) == 0 && config_is_word(text, row->suggested))
			return row->choice;
	for (const char *const *choice = key->choices; *choice; choice++)
		nearest_offer(&nearest, *choice);
	for (size_t i = 0; i < ARRAY_SIZE(switches); i++)
		nearest_offer(&nearest, switches[i]);

	int index = nearest_is_likely(&nearest) ? config_choice_find(key, nearest.name) : -1;

	return index < 0 ? NULL : key->choices[index];
}

const char *config_key_suggest(const char *name)
{
	for (size_t i = 0; i < ARRAY_SIZE(other_names); i++)
		if (config_is_word(name, other_names[i].names))
			return other_names[i].key;
	return NULL;
}
