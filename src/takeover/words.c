/* A hash table of pages. Each step of a change is one store, so a kill can only leak a page. */
#include <larder/takeover/words.h>

#include <errno.h>

#include "private.h"

static struct word_page *page_at(const struct takeover *takeover, uint32_t link)
{
	return array_at(&takeover->arrays[PART_WORDS], link - 1);
}

/* Returns the link that leads to the id's page, or else the one that ends its chain. */
static _Atomic uint32_t *find_link(const struct takeover *takeover, uint64_t id)
{
	uint64_t number = id / PAGE_WORDS;
	_Atomic uint32_t *link = &takeover->header->buckets[number % WORD_BUCKETS];

	while (*link && page_at(takeover, *link)->number != number)
		link = &page_at(takeover, *link)->next;
	return link;
}

uint32_t words_get(const struct takeover *takeover, uint64_t id)
{
	uint32_t link = *find_link(takeover, id);

	return link ? page_at(takeover, link)->words[id % PAGE_WORDS] : 0;
}

static int add_page(struct takeover *takeover, _Atomic uint32_t *end, uint64_t id)
{
	struct header *header = takeover->header;
	struct array *pages = &takeover->arrays[PART_WORDS];
	uint32_t link = header->free_pages;

	if (link)
		header->free_pages = page_at(takeover, link)->next;
	else if (header->pages_made < pages->length || takeover_grow(takeover, pages) == 0)
		link = ++header->pages_made;
	else
		return -ENOMEM;
	page_at(takeover, link)->number = id / PAGE_WORDS;
	page_at(takeover, link)->next = 0;
	*end = link;
	return 0;
}

static void remove_page_if_empty(struct takeover *takeover, _Atomic uint32_t *place)
{
	uint32_t link = *place;
	struct word_page *page = page_at(takeover, link);

	for (unsigned i = 0; i < PAGE_WORDS; i++)
		if (page->words[i])
			return;
	*place = page->next;
	page->next = takeover->header->free_pages;
	takeover->header->free_pages = link;
}

int words_set(struct takeover *takeover, uint64_t id, uint32_t value)
{
	struct saved_mount *mount = &takeover->header->mount;
	_Atomic uint32_t *link = find_link(takeover, id);

	if (!*link && !value)
		return 0;
	if (id > mount->highest_id)
		mount->highest_id = id;
	if (!*link && add_page(takeover, link, id) < 0)
		return -ENOMEM;
	atomic_store_explicit(&page_at(takeover, *link)->words[id % PAGE_WORDS], value,
			      memory_order_release);
	if (!value)
		remove_page_if_empty(takeover, link);
	return 0;
}
