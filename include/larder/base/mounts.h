/*
 * The mount table, from /proc/self/mountinfo. It never touches the mounts themselves, which may
 * hang. Safe on any thread.
 */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

/* Escapes are undone. Text too long for its field is cut. */
struct mount_info {
	uint64_t id; /* as statx() gives it; the kernel reuses it after an unmount */
	dev_t device;
	char type[64];		  /* "ext4", "fuse.sshfs" */
	char source[PATH_MAX];	  /* "/dev/sda1", "host:/data" */
	char root[PATH_MAX];	  /* the directory of the filesystem that shows at `point` */
	char point[PATH_MAX];	  /* where it is mounted */
	char options[256];	  /* of this mount: "rw,nosuid" */
	char super_options[4096]; /* of the filesystem: "rw,user_id=0,allow_other" */
};

/*
 * The mount that a lookup of `path` ends in: the top one where several are stacked, and never one
 * that a later mount hides. `path` is absolute, without symlinks, "." or "..", and need not exist.
 */
int mounts_find(const char *path, struct mount_info *info);

/* As mounts_find(), but reads the file `table`, in the format of /proc/self/mountinfo. */
int mounts_find_in(const char *table, const char *path, struct mount_info *info);

/* The value of `name` in a list of options, up to the next comma: "" for a flag; NULL if absent. */
const char *mounts_option(const char *options, const char *name);
