/* Closing what the kernel leaves open at the end of a mount. */
#include <larder/ops/ops.h>

#include "listing.h"
#include "open.h"

/* The kernel sends no release for what is open, or just closed, when its connection ends. */
static void close_all_handles(struct tree *tree)
{
	struct node *node = node_get(list_first(&tree->all_nodes, struct node, all_link));

	while (node) {
		while (node_is_open(node))
			handle_free(list_first(&node->content->handles, struct handle, link));
		node_end_keep_open(node);

		struct list *link = node->all_link.next;
		struct node *next = link == &tree->all_nodes
					    ? NULL
					    : node_get(container_of(link, struct node, all_link));

		node_put(node);
		node = next;
	}
}

void ops_close_all(struct tree *tree)
{
	lock_acquire(&tree->lock);
	listings_close_all(tree);
	close_all_handles(tree);
	lock_release(&tree->lock);
}
