/* Creating files in a client's name. All of this affects the calling thread alone. */
#include "private.h"

#include <linux/capability.h>
#include <sched.h>
#include <sys/fsuid.h>
#include <sys/syscall.h>
#include <unistd.h>

static __thread bool has_own_umask;
static __thread bool assumed;

/* A default ACL overrides the umask, and only the backing filesystem knows if there is one. */
static mode_t apply_umask(mode_t mode, mode_t mask)
{
	if (!has_own_umask)
		has_own_umask = unshare(CLONE_FS) == 0;
	if (!has_own_umask)
		return mode & ~mask;
	umask(mask);
	return mode;
}

/*
 * A change of fsuid drops root's rights over files. They are taken back, because the kernel has
 * already judged the client, with supplementary groups that this thread may lack.
 */
static int regain_capabilities(void)
{
	struct __user_cap_header_struct header = { .version = _LINUX_CAPABILITY_VERSION_3 };
	struct __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3] = { 0 };

	if (syscall(SYS_capget, &header, sets) < 0)
		return -errno;
	for (size_t i = 0; i < ARRAY_SIZE(sets); i++)
		sets[i].effective = sets[i].permitted;
	return (int)errno_result(syscall(SYS_capset, &header, sets));
}

int owner_set_ids(uid_t uid, gid_t gid)
{
	setfsgid(gid);
	setfsuid(uid);
	/* These calls report no error: an impossible id only asks for the current one. */
	if ((uid_t)setfsuid(-1) != uid || (gid_t)setfsgid(-1) != gid)
		return -EPERM;
	return regain_capabilities();
}

int owner_assume(const struct backing_creation *what, mode_t *mode)
{
	const struct backing_owner *owner = &what->owner;

	*mode = apply_umask(what->mode, owner->umask);
	if (geteuid() != 0 || user_is_assumed() || (owner->uid == 0 && owner->gid == getegid()))
		return 0;
	assumed = true;
	return owner_set_ids(owner->uid, owner->gid);
}

void owner_resume(void)
{
	if (!assumed)
		return;
	setfsuid(0);
	setfsgid(getegid());
	assumed = false;
}
