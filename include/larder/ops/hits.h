/*
 * The operations that the hit table (<larder/hits/table.h>) answers. Where it cannot, the caller
 * turns to the operation in ops.h. They are safe on any thread, and never wait for the backing
 * mount. Only hit_handle(), and the last hit_close() after it, take the tree lock.
 */
#pragma once

#include <larder/hits/table.h>
#include <larder/tree/nodes.h>

/* Keeps the table in step with a tree, and has a thread that passes the table's opens on. */
struct hit_server;

int hit_server_start(struct tree *tree, struct hit_server **server);
/* Saves the counts of opens and empties the table. No operation may be running. Accepts NULL. */
void hit_server_stop(struct hit_server *server);

/* Opens a file for reading, and the kernel may keep its pages. NULL if the table cannot. */
struct hit *hit_open(struct tree *tree, uint64_t nodeid, struct hit_client client, uint32_t parent);
void hit_close(struct tree *tree, struct hit *hit);
/* Gives only the attributes and their life. Returns false if the table cannot. */
bool hit_getattr(struct tree *tree, uint64_t nodeid, struct node_info *info);
/* As handle_read(), but any error means that the read must be made through hit_handle(). */
ssize_t hit_read(struct tree *tree, uint64_t nodeid, struct hit *hit, void *buffer, size_t count,
		 uint64_t offset);
/* The handle that stands for an open, until hit_close(). NULL if none can be made. */
struct handle *hit_handle(struct tree *tree, uint64_t nodeid, struct hit *hit);
