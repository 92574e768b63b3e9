#include "ledger.h"

#include <errno.h>
#include <stdlib.h>

#include <larder/base/list.h>
#include <larder/base/util.h>
#include <larder/config/partition.h>

struct line {
	struct list link; /* all zeros while the file has no row */
	struct ledger_row row;
};

struct book {
	struct line *lines; /* by id */
	size_t files;
	struct page {
		uint32_t partition;
		struct list lines;
	} pages[PARTITIONS_MAX];
	size_t page_count;
};

static struct page *find_page(struct book *book, uint32_t partition)
{
	for (size_t i = 0; i < book->page_count; i++)
		if (book->pages[i].partition == partition)
			return &book->pages[i];
	return NULL;
}

static int find(void *context, uint64_t id, struct ledger_row *row)
{
	const struct book *book = context;

	if (!book->lines || id >= book->files || !book->lines[id].link.next)
		return -ENOENT;
	*row = book->lines[id].row;
	return 0;
}

static int add(void *context, const struct ledger_row *row)
{
	struct book *book = context;
	struct page *page = find_page(book, row->partition);

	if (!page && book->page_count < ARRAY_SIZE(book->pages)) {
		page = &book->pages[book->page_count++];
		page->partition = row->partition;
		list_init(&page->lines);
	}
	if (!book->lines)
		book->lines = calloc(book->files, sizeof(*book->lines));
	if (!book->lines || !page)
		return -ENOMEM;
	book->lines[row->id].row = *row;
	list_append(&page->lines, &book->lines[row->id].link);
	return 0;
}

static void remove_row(void *context, const struct ledger_row *row)
{
	struct line *line = &((struct book *)context)->lines[row->id];

	list_remove(&line->link);
	line->link = (struct list){ 0 };
}

static int scan(void *context, uint32_t partition, uint64_t from, ledger_visitor *visit,
		void *visit_context)
{
	struct page *page = find_page(context, partition);
	struct line *line;
	struct line *next;

	if (!page)
		return 0;
	list_for_each_safe(line, next, &page->lines, link) {
		int result = line->row.stamp < from ? 0 : visit(visit_context, &line->row);

		if (result)
			return result;
	}
	return 0;
}

int sim_ledger_init(struct ledger *ledger, size_t files)
{
	struct book *book = calloc(1, sizeof(*book));

	if (!book)
		return -ENOMEM;
	book->files = files;
	*ledger = (struct ledger){ book, find, add, remove_row, scan };
	return 0;
}

void sim_ledger_finish(struct ledger *ledger)
{
	struct book *book = ledger->context;

	if (book)
		free(book->lines);
	free(book);
}
