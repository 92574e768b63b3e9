#include <larder/base/spellings.h>

#include <errno.h>
#include <locale.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <wctype.h>

#include <larder/base/list.h>

/* A byte that is not UTF-8 decodes to this plus its value, beyond all characters. */
#define RAW_BYTE 0x110000

#define FNV_PRIME 0x100000001b3ULL

static locale_t unicode;

static void load_unicode(void)
{
	unicode = newlocale(LC_CTYPE_MASK, "C.UTF-8", NULL);
}

/* Without the locale, only ASCII letters have case. */
static bool has_unicode(void)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;

	pthread_once(&once, load_unicode);
	return unicode;
}

static uint32_t upper(uint32_t letter)
{
	if (letter >= 0x80)
		return has_unicode() ? towupper_l(letter, unicode) : letter;
	return letter >= 'a' && letter <= 'z' ? letter - 'a' + 'A' : letter;
}

static uint32_t lower(uint32_t letter)
{
	if (letter >= 0x80)
		return has_unicode() ? towlower_l(letter, unicode) : letter;
	return letter >= 'A' && letter <= 'Z' ? letter - 'A' + 'a' : letter;
}

/* Returns the character at `*text`, and steps past it. */
static uint32_t decode(const char **text)
{
	const unsigned char *bytes = (const unsigned char *)(*text)++;

	if (bytes[0] < 0x80)
		return bytes[0];
	if (bytes[0] < 0xc2 || bytes[0] > 0xf4)
		return RAW_BYTE + bytes[0];

	size_t more = 1 + (bytes[0] >= 0xe0) + (bytes[0] >= 0xf0);
	uint32_t letter = bytes[0] & (0x3fU >> more);

	for (size_t i = 1; i <= more; i++) {
		if ((bytes[i] & 0xc0) != 0x80)
			return RAW_BYTE + bytes[0];
		letter = letter << 6 | (bytes[i] & 0x3f);
	}
	*text += more;
	return letter;
}

/* Returns the end of what was written, which is four bytes at most. */
static char *encode(char *text, uint32_t letter)
{
	unsigned more = (letter >= 0x80) + (letter >= 0x800) + (letter >= 0x10000);

	*text++ = (char)(more ? 0xff80U >> more | letter >> (6 * more) : letter);
	while (more--)
		*text++ = (char)(0x80 | (letter >> (6 * more) & 0x3f));
	return text;
}

/* Some letters have two lower cases, such as the Greek sigma. */
static uint32_t next_folded(const char **text)
{
	return lower(upper(decode(text)));
}

bool spellings_match(const char *a, const char *b)
{
	while (*a && *b)
		if (next_folded(&a) != next_folded(&b))
			return false;
	return !*a && !*b;
}

static bool ends_name(const char *text)
{
	return !*text || *text == '/';
}

bool spellings_match_first(const char *a, const char *b)
{
	while (!ends_name(a) && !ends_name(b))
		if (next_folded(&a) != next_folded(&b))
			return false;
	return ends_name(a) && ends_name(b);
}

static uint32_t other_case(uint32_t letter)
{
	return upper(letter) != letter ? upper(letter) : lower(letter);
}

/* The last ASCII letter, which every filesystem that ignores case folds; or else the last other. */
static const char *find_letter(const char *name)
{
	const char *found = NULL;

	while (*name) {
		const char *start = name;
		uint32_t letter = decode(&name);

		if (other_case(letter) != letter &&
		    (letter < 0x80 || !found || (unsigned char)*found >= 0x80))
			found = start;
	}
	return found;
}

bool spelling_has_case(const char *name)
{
	return strlen(name) + sizeof(uint32_t) < SPELLING_SIZE && find_letter(name);
}

bool spelling_vary(const char *name, char varied[SPELLING_SIZE])
{
	if (!spelling_has_case(name))
		return false;

	const char *rest = find_letter(name);
	char *end = mempcpy(varied, name, rest - name);

	end = encode(end, other_case(decode(&rest)));
	memcpy(end, rest, strlen(rest) + 1);
	return true;
}

uint64_t spelling_hash(uint64_t directory, const char *path)
{
	uint64_t key = directory * FNV_PRIME;

	while (!ends_name(path))
		key = (key ^ next_folded(&path)) * FNV_PRIME;
	return key;
}

static struct spelling *find(const struct table *index, uint64_t directory, const char *name,
			     bool equal)
{
	struct table_link *link = table_find(index, spelling_hash(directory, name));

	for (; link; link = table_find_next(link)) {
		struct spelling *spelling = container_of(link, struct spelling, link);

		if (spelling->directory == directory &&
		    (strcmp(spelling->text, name) == 0) == equal &&
		    spellings_match(spelling->text, name))
			return spelling;
	}
	return NULL;
}

struct spelling *spellings_find_other(const struct table *index, uint64_t directory,
				      const char *name)
{
	return find(index, directory, name, false);
}

int spellings_add(struct table *index, uint64_t directory, const char *name)
{
	if (!spelling_has_case(name) || find(index, directory, name, true))
		return 0;

	size_t size = strlen(name) + 1;
	struct spelling *spelling = calloc(1, sizeof(*spelling) + size);

	if (!spelling)
		return -ENOMEM;
	spelling->directory = directory;
	memcpy(spelling->text, name, size);
	table_insert(index, &spelling->link, spelling_hash(directory, name));
	return 0;
}

static void drop(struct table_link *link, void *index)
{
	table_remove(index, link);
	free(container_of(link, struct spelling, link));
}

void spellings_remove(struct table *index, uint64_t directory, const char *name)
{
	struct spelling *spelling = find(index, directory, name, true);

	if (spelling)
		drop(&spelling->link, index);
}

void spellings_clear(struct table *index)
{
	if (index->count)
		table_visit(index, drop, index);
}
