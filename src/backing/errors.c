/* Translates the backing mount's errors into ones that are safe to pass on. */
#include "private.h"

/* The kernel's own numbers. They are not meant for programs, but NFS and others let them out. */
enum {
	KERNEL_FIRST_ERRNO = 512,
	KERNEL_EOPENSTALE = 518,
	KERNEL_EBADHANDLE = 521,
	KERNEL_ENOTSUPP = 524,
	KERNEL_ESERVERFAULT = 526,
	KERNEL_EJUKEBOX = 528,
};

int errors_translate(const struct call *call, int error)
{
	switch (-error) {
	case KERNEL_EOPENSTALE:
	case KERNEL_EBADHANDLE:
		return -ESTALE;
	case KERNEL_ENOTSUPP:
		return -EOPNOTSUPP;
	case KERNEL_ESERVERFAULT:
		return -EREMOTEIO;
	case KERNEL_EJUKEBOX:
		return -EAGAIN;
	/* Callers take these to mean that larder itself gave up, and that nothing was changed. */
	case EINTR:
	case ECANCELED:
		return -EIO;
	case E2BIG:
		return call->may_be_too_big ? error : -EIO;
	default:
		return -error >= KERNEL_FIRST_ERRNO ? -EIO : error;
	}
}
