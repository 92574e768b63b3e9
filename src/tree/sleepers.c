#include "sleepers.h"

#include <errno.h>
#include <stdlib.h>

#include <larder/base/util.h>

#define PAGE_IDS 32

struct page {
	struct table_link link;
	uint32_t used;
	uint32_t values[PAGE_IDS];
};

static struct page *page_of(const struct table *sleepers, uint64_t id)
{
	struct table_link *link = table_find(sleepers, id / PAGE_IDS);

	return link ? container_of(link, struct page, link) : NULL;
}

uint32_t sleepers_get(const struct table *sleepers, uint64_t id)
{
	const struct page *page = page_of(sleepers, id);

	return page ? page->values[id % PAGE_IDS] : 0;
}

int sleepers_set(struct table *sleepers, uint64_t id, uint32_t value)
{
	struct page *page = page_of(sleepers, id);

	if (!page) {
		page = calloc(1, sizeof(*page));
		if (!page)
			return -ENOMEM;
		table_insert(sleepers, &page->link, id / PAGE_IDS);
	}
	page->used += !!value - !!page->values[id % PAGE_IDS];
	page->values[id % PAGE_IDS] = value;
	if (!page->used) {
		table_remove(sleepers, &page->link);
		free(page);
	}
	return 0;
}

static void free_page(struct table_link *link, void *context)
{
	free(container_of(link, struct page, link));
}

void sleepers_finish(struct table *sleepers)
{
	table_visit(sleepers, free_page, NULL);
	table_finish(sleepers);
}
