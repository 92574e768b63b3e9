/* The operations on open directories. */
#include "private.h"

#include <stdlib.h>

/*
 * An entry that comes with its node saves a lookup, but takes many times the work of a bare name.
 * So beyond a directory's first page, nodes go only to a client that looks up the names that it
 * has listed, as du and rsync do. Each such lookup earns it some.
 */
#define NODES_A_LOOKUP 64
#define MAX_CREDIT     16384
#define LISTERS	       64

/* By client thread. Every field is a hint: a race on one costs time, never correctness. */
static struct lister {
	_Atomic fuse_ino_t directory; /* the last of which it got bare names */
	_Atomic pid_t thread;
	atomic_int credit; /* in nodes */
} listers[LISTERS];

struct page {
	fuse_req_t request;
	bool is_plus, with_nodes;
	int nodes;
	char *bytes;
	size_t used, size;
};

static struct lister *lister_of(fuse_req_t request)
{
	return &listers[(unsigned)fuse_req_ctx(request)->pid % LISTERS];
}

void directories_note_lookup(fuse_req_t request, fuse_ino_t parent)
{
	struct lister *lister = lister_of(request);

	if (lister->thread == fuse_req_ctx(request)->pid && lister->directory == parent &&
	    lister->credit < MAX_CREDIT)
		lister->credit += NODES_A_LOOKUP;
}

static void schedule_expiry(fuse_req_t request, const struct listing *listing)
{
	struct session *session = fuse_req_userdata(request);

	notifier_expire_by(&session->notifier, listing_deadline(listing));
}

/* The cache has no reader at such an open, so the notice waits for nothing. */
static void drop_kernel_listing(fuse_req_t request, fuse_ino_t number)
{
	const struct session *session = fuse_req_userdata(request);

	if (session->keeps_listings)
		fuse_lowlevel_notify_inval_inode(session->fuse, number, 0, 0);
}

static void open_directory(fuse_req_t request, fuse_ino_t number, struct fuse_file_info *file)
{
	struct session *session = fuse_req_userdata(request);
	struct saved_handle *saved = handles_reserve(session, loop_request(), file->flags);
	struct tree_client client = client_of(request);
	struct listing_caching caching;
	struct listing *listing;
	int error = saved ? listing_open(directory_of(request, number), &client, &listing, &caching)
			  : -ENOMEM;

	if (error) {
		takeover_free_handle(session->takeover, saved);
		reply_status(request, error);
		return;
	}
	saved->caches_listing = caching.use;
	file->fh = handles_publish(saved, (uintptr_t)listing);
	file->cache_readdir = caching.use;
	file->keep_cache = caching.keep;
	if (!caching.keep)
		drop_kernel_listing(request, number);
	schedule_expiry(request, listing);
	if (fuse_reply_open(request, file) < 0)
		handles_close(session, saved);
}

static bool add_to_page(void *context, const char *name, const struct node_info *info,
			uint64_t next_offset)
{
	struct page *page = context;
	struct fuse_entry_param entry = reply_describe(info);
	char *end = page->bytes + page->used;
	size_t room = page->size - page->used;
	off_t next = (off_t)next_offset;
	size_t length =
		page->is_plus
			? fuse_add_direntry_plus(page->request, end, room, name, &entry, next)
			: fuse_add_direntry(page->request, end, room, name, &entry.attr, next);

	if (length > room)
		return false;
	page->used += length;
	page->nodes += info->nodeid != 0;
	return true;
}

/* Returns how many nodes the page had. */
static int read_page(struct page page, off_t offset, const struct fuse_file_info *file)
{
	int error = -ENOMEM;

	page.bytes = malloc(page.size);
	if (page.bytes)
		error = listing_read(opened_by(file), offset, page.with_nodes, add_to_page, &page);
	schedule_expiry(page.request, opened_by(file));
	if (error)
		reply_status(page.request, error);
	else
		fuse_reply_buf(page.request, page.bytes, page.used);
	free(page.bytes);
	return page.nodes;
}

static void read_names(fuse_req_t request, fuse_ino_t number, size_t size, off_t offset,
		       struct fuse_file_info *file)
{
	read_page((struct page){ .request = request, .size = size }, offset, file);
}

static void read_names_and_nodes(fuse_req_t request, fuse_ino_t number, size_t size, off_t offset,
				 struct fuse_file_info *file)
{
	struct lister *lister = lister_of(request);
	pid_t thread = fuse_req_ctx(request)->pid;

	if (atomic_exchange(&lister->thread, thread) != thread)
		lister->credit = 0;

	bool with_nodes = !offset || lister->credit > 0;
	const struct page page = { request, .is_plus = true, with_nodes, .size = size };

	if (!with_nodes)
		lister->directory = number;

	int nodes = read_page(page, offset, file);

	if (offset)
		lister->credit -= nodes;
}

static void sync_directory(fuse_req_t request, fuse_ino_t number, int data_only,
			   struct fuse_file_info *file)
{
	reply_status(request, node_sync(directory_of(request, number), NULL, data_only));
}

void operations_add_directories(struct fuse_lowlevel_ops *operations)
{
	operations->opendir = open_directory;
	operations->readdir = read_names;
	operations->readdirplus = read_names_and_nodes;
	operations->fsyncdir = sync_directory;
}
