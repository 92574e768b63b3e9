/*
 * A FUSE filesystem that shows a directory the way some servers do.
 *
 *     oddfs caseless|squash|holes DIRECTORY MOUNTPOINT
 *
 * caseless  ignores letter case and keeps it, as an SMB server does.
 * squash    judges each caller by the modes, and takes root for nobody, as NFS with root_squash
 * does.
 * holes     is as squash, but finds holes and lets the kernel cache attributes, as NFS 4.2 does.
 *
 * It caches nothing else, runs on one thread, and prints each name that it is asked for and lacks.
 */
#define FUSE_USE_VERSION 31

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <fuse.h>
#include <grp.h>
#include <limits.h>
#include <locale.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/fsuid.h>
#include <sys/xattr.h>
#include <unistd.h>
#include <wchar.h>

#define NOBODY	   65534
#define MAX_GROUPS 16

static bool caseless, holes;

static int result_of(long result)
{
	return result < 0 ? -errno : (int)result;
}

static void become_caller(void)
{
	const struct fuse_context *caller = fuse_get_context();
	gid_t groups[MAX_GROUPS];
	int count = caller->uid ? fuse_getgroups(MAX_GROUPS, groups) : 0;

	setfsuid(0);
	if (setgroups(count < 0 || count > MAX_GROUPS ? 0 : count, groups) < 0)
		abort();
	setfsgid(caller->gid ? caller->gid : NOBODY);
	setfsuid(caller->uid ? caller->uid : NOBODY);
}

static bool match(const char *a, const char *b)
{
	wchar_t wide[2][NAME_MAX + 1];

	return mbstowcs(wide[0], a, NAME_MAX + 1) <= NAME_MAX &&
	       mbstowcs(wide[1], b, NAME_MAX + 1) <= NAME_MAX && wcscasecmp(wide[0], wide[1]) == 0;
}

/* Appends `name` to `real`, in the spelling that the directory has. An exact match goes first. */
static void append_name(char *real, const char *name)
{
	DIR *directory = caseless ? opendir(real) : NULL;
	char *end = real + strlen(real);
	size_t room = PATH_MAX - (end - real);
	const struct dirent *entry;

	(void)snprintf(end, room, "/%s", name);
	if (!directory)
		return;
	while (access(real, F_OK) < 0 && (entry = readdir(directory)))
		if (match(entry->d_name, name))
			(void)snprintf(end, room, "/%s", entry->d_name);
	closedir(directory);
}

/* Takes on the caller's rights, and gives the path in the directory that is shown. */
static char *enter(const char *path, char real[PATH_MAX])
{
	char copy[PATH_MAX];
	char *rest = copy;

	if (!caseless)
		become_caller();
	(void)snprintf(copy, sizeof(copy), "%s", path + 1);
	(void)snprintf(real, PATH_MAX, ".");
	while (rest && *rest)
		append_name(real, strsep(&rest, "/"));
	return real;
}

#define REAL(path) enter(path, (char[PATH_MAX]){ 0 })

static int do_getattr(const char *path, struct stat *status, struct fuse_file_info *file)
{
	int result = result_of(file ? fstat((int)file->fh, status) : lstat(REAL(path), status));

	if (result == -ENOENT)
		(void)fprintf(stderr, "lacks %s\n", path);
	return result;
}

static int do_readdir(const char *path, void *buffer, fuse_fill_dir_t fill, off_t offset,
		      struct fuse_file_info *file, enum fuse_readdir_flags flags)
{
	DIR *directory = opendir(REAL(path));
	const struct dirent *entry;

	if (!directory)
		return -errno;
	while ((entry = readdir(directory)))
		fill(buffer, entry->d_name,
		     &(struct stat){ .st_ino = entry->d_ino, .st_mode = DTTOIF(entry->d_type) }, 0,
		     0);
	closedir(directory);
	return 0;
}

static int do_create(const char *path, mode_t mode, struct fuse_file_info *file)
{
	int fd = result_of(open(REAL(path), file->flags & ~O_DIRECT, mode));

	file->fh = fd;
	return fd < 0 ? fd : 0;
}

static int do_open(const char *path, struct fuse_file_info *file)
{
	return do_create(path, 0, file);
}

static int do_release(const char *path, struct fuse_file_info *file)
{
	return result_of(close((int)file->fh));
}

static int do_read(const char *path, char *bytes, size_t count, off_t offset,
		   struct fuse_file_info *file)
{
	return result_of(pread((int)file->fh, bytes, count, offset));
}

static int do_write(const char *path, const char *bytes, size_t count, off_t offset,
		    struct fuse_file_info *file)
{
	return result_of(pwrite((int)file->fh, bytes, count, offset));
}

static int do_truncate(const char *path, off_t size, struct fuse_file_info *file)
{
	return result_of(file ? ftruncate((int)file->fh, size) : truncate(REAL(path), size));
}

static int do_chmod(const char *path, mode_t mode, struct fuse_file_info *file)
{
	return result_of(chmod(REAL(path), mode));
}

static int do_utimens(const char *path, const struct timespec times[2], struct fuse_file_info *file)
{
	return result_of(utimensat(AT_FDCWD, REAL(path), times, AT_SYMLINK_NOFOLLOW));
}

static int do_mkdir(const char *path, mode_t mode)
{
	return result_of(mkdir(REAL(path), mode));
}

static int do_remove(const char *path)
{
	return result_of(remove(REAL(path)));
}

static int do_symlink(const char *text, const char *path)
{
	return result_of(symlink(text, REAL(path)));
}

static int do_readlink(const char *path, char *text, size_t size)
{
	memset(text, 0, size);
	return readlink(REAL(path), text, size - 1) < 0 ? -errno : 0;
}

static int do_link(const char *from, const char *to)
{
	return result_of(link(REAL(from), REAL(to)));
}

static int do_rename(const char *from, const char *to, unsigned flags)
{
	char source[PATH_MAX];
	char target[PATH_MAX];

	if (strcmp(enter(from, source), enter(to, target)) == 0) {
		*strrchr(target, '/') = '\0';
		strncat(target, strrchr(to, '/'), PATH_MAX - 1 - strlen(target));
	}
	return result_of(renameat2(AT_FDCWD, source, AT_FDCWD, target, flags));
}

static int do_setxattr(const char *path, const char *name, const char *value, size_t size,
		       int flags)
{
	return result_of(lsetxattr(REAL(path), name, value, size, flags));
}

static int do_getxattr(const char *path, const char *name, char *value, size_t size)
{
	return result_of(lgetxattr(REAL(path), name, value, size));
}

/* An NFS server lists xattrs only for one who may read the file. */
static int do_listxattr(const char *path, char *names, size_t size)
{
	char real[PATH_MAX];

	if (faccessat(AT_FDCWD, enter(path, real), R_OK, AT_EACCESS | AT_SYMLINK_NOFOLLOW) < 0)
		return -errno;
	return result_of(llistxattr(real, names, size));
}

static off_t do_lseek(const char *path, off_t offset, int whence, struct fuse_file_info *file)
{
	if (!holes)
		return -ENOSYS;

	off_t found = lseek((int)file->fh, offset, whence);

	return found < 0 ? -errno : found;
}

static void *do_init(struct fuse_conn_info *connection, struct fuse_config *config)
{
	config->entry_timeout = 0;
	config->attr_timeout = holes ? 3600 : 0;
	config->negative_timeout = 0;
	config->hard_remove = true;
	config->use_ino = !caseless;
	return NULL;
}

static const struct fuse_operations operations = {
	.init = do_init,
	.getattr = do_getattr,
	.readdir = do_readdir,
	.create = do_create,
	.open = do_open,
	.release = do_release,
	.read = do_read,
	.write = do_write,
	.lseek = do_lseek,
	.truncate = do_truncate,
	.chmod = do_chmod,
	.utimens = do_utimens,
	.mkdir = do_mkdir,
	.unlink = do_remove,
	.rmdir = do_remove,
	.symlink = do_symlink,
	.readlink = do_readlink,
	.link = do_link,
	.rename = do_rename,
	.setxattr = do_setxattr,
	.getxattr = do_getxattr,
	.listxattr = do_listxattr,
};

int main(int count, char **words)
{
	if (count != 4 || !setlocale(LC_CTYPE, "C.UTF-8") || chdir(words[2]) < 0) {
		(void)fputs("usage: oddfs caseless|squash|holes DIRECTORY MOUNTPOINT\n", stderr);
		return 2;
	}

	struct fuse_args arguments =
		FUSE_ARGS_INIT(2, ((char *[]){ words[0], "-oallow_other", NULL }));
	struct fuse *fuse = fuse_new(&arguments, &operations, sizeof(operations), NULL);

	caseless = strcmp(words[1], "caseless") == 0;
	holes = strcmp(words[1], "holes") == 0;
	umask(0);
	fuse_opt_free_args(&arguments);
	if (!fuse || fuse_mount(fuse, words[3]) < 0)
		return 1;

	int error = fuse_loop(fuse);

	setfsuid(0);
	fuse_unmount(fuse);
	fuse_destroy(fuse);
	return error != 0;
}
