/* Deferring changes to xattrs, and showing them. */
#include <larder/writeback/internal/state.h>

#include <endian.h>

bool xattrs_next(const struct xattrs *xattrs, size_t *offset, struct xattr *xattr)
{
	size_t left = xattrs->length - *offset;
	uint32_t length;

	if (!left)
		return false;
	xattr->key = xattrs->bytes + *offset;

	size_t header = strnlen(xattr->key, left) + 1 + sizeof(length);

	if (header > left)
		return false;
	xattr->value = xattr->key + header;
	memcpy(&length, xattr->value - sizeof(length), sizeof(length));
	xattr->length = (int32_t)le32toh(length);
	if ((size_t)MAX(xattr->length, 0) > left - header)
		return false;
	*offset += header + MAX(xattr->length, 0);
	return true;
}

static void append(struct xattrs *xattrs, const struct xattr *xattr)
{
	uint32_t length = htole32((uint32_t)xattr->length);
	char *end = stpcpy(xattrs->bytes + xattrs->length, xattr->key) + 1;

	end = mempcpy(end, &length, sizeof(length));
	if (xattr->length > 0)
		end = mempcpy(end, xattr->value, xattr->length);
	xattrs->length = end - xattrs->bytes;
}

static bool has_key(const struct xattrs *xattrs, const char *key)
{
	struct xattr xattr;

	for (size_t offset = 0; xattrs_next(xattrs, &offset, &xattr);)
		if (strcmp(xattr.key, key) == 0)
			return true;
	return false;
}

/* Lays `newer` over `older`. The removals in `newer` are listed only with `keep_removals`. */
static int merge(struct xattrs *merged, const struct xattrs *older, const struct xattrs *newer,
		 bool keep_removals)
{
	struct xattr xattr;

	*merged = (struct xattrs){ malloc(older->length + newer->length + 1), 0 };
	if (!merged->bytes)
		return -ENOMEM;
	for (size_t offset = 0; xattrs_next(older, &offset, &xattr);)
		if (!has_key(newer, xattr.key))
			append(merged, &xattr);
	for (size_t offset = 0; xattrs_next(newer, &offset, &xattr);)
		if (keep_removals || xattr.length >= 0)
			append(merged, &xattr);
	return 0;
}

static int set(struct writeback *writeback, const struct writeback_name *name,
	       const struct xattr *xattr)
{
	char bytes[MAX_XATTR_BYTES];
	struct xattrs change = { bytes, 0 }, merged;
	struct writeback_inode *inode;
	int error = changes_begin(writeback, name, &inode);

	if (error)
		return error;
	if (inode->xattrs.length + strlen(xattr->key) + 1 + sizeof(uint32_t) +
		    MAX(xattr->length, 0) >
	    sizeof(bytes))
		return WRITEBACK_THROUGH;
	append(&change, xattr);
	error = merge(&merged, &inode->xattrs, &change, true);
	if (error)
		return error;
	free(inode->xattrs.bytes);
	inode->xattrs = merged;
	inode->chosen |= DIRTY_XATTRS;
	if (inode->directory || (inode->flags & HELD))
		name->file->st_ctim = inode->attributes.st_ctim = changes_now();
	inode_change(writeback, inode, DIRTY_XATTRS);
	return 0;
}

int writeback_setxattr(struct writeback *writeback, const struct writeback_name *name,
		       const char *key, const void *value, size_t size)
{
	const struct xattr xattr = { key, value, value ? (int32_t)size : -1 };

	return guarded(writeback, changes_finish(writeback, set(writeback, name, &xattr)));
}

static ssize_t amend(struct writeback *writeback, const char *path, struct xattrs *xattrs)
{
	struct walk walk = overlay_walk(writeback, path);
	struct xattrs merged;

	if (walk.error)
		return walk.error;
	if (*walk.rest || !(walk.inode->dirty & DIRTY_XATTRS || walk.inode->flags & HELD))
		return (ssize_t)xattrs->length;

	int error = merge(&merged, xattrs, &walk.inode->xattrs, false);

	free(xattrs->bytes);
	*xattrs = merged;
	return error ? error : (ssize_t)merged.length;
}

ssize_t writeback_amend_xattrs(struct writeback *writeback, const char *path, char **packed,
			       size_t length)
{
	struct xattrs xattrs = { *packed, length };
	ssize_t result = guarded(writeback, amend(writeback, path, &xattrs));

	*packed = xattrs.bytes;
	return result;
}
