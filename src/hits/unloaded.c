/* The words of unloaded nodes, in pages of neighbouring ids. */
#include <larder/hits/unloaded.h>

#include <errno.h>
#include <stdlib.h>

#include <larder/base/util.h>

#define PAGE_IDS 32

struct page {
	struct table_link link;
	uint32_t used;
	uint32_t values[PAGE_IDS];
};

static struct page *page_of(const struct table *unloaded, uint64_t id)
{
	struct table_link *link = table_find(unloaded, id / PAGE_IDS);

	return link ? container_of(link, struct page, link) : NULL;
}

uint32_t unloaded_get(const struct table *unloaded, uint64_t id)
{
	const struct page *page = page_of(unloaded, id);

	return page ? page->values[id % PAGE_IDS] : 0;
}

int unloaded_set(struct table *unloaded, uint64_t id, uint32_t value)
{
	struct page *page = page_of(unloaded, id);

	if (!page) {
		page = calloc(1, sizeof(*page));
		if (!page)
			return -ENOMEM;
		table_insert(unloaded, &page->link, id / PAGE_IDS);
	}
	page->used += !!value - !!page->values[id % PAGE_IDS];
	page->values[id % PAGE_IDS] = value;
	if (!page->used) {
		table_remove(unloaded, &page->link);
		free(page);
	}
	return 0;
}

static void free_page(struct table_link *link, void *context)
{
	free(container_of(link, struct page, link));
}

void unloaded_finish(struct table *unloaded)
{
	table_visit(unloaded, free_page, NULL);
	table_finish(unloaded);
}
