"""Errors of the backing mount that the kernel refuses, or that larder also uses for itself."""

import errno
import os

import pytest

from support.faults import inject_faults
from support.files import KIB, fails_with, opened, put, reread
from support.processes import Background

pytestmark = pytest.mark.core

ERESTARTSYS, EBADHANDLE, EBADCOOKIE, ENOTSUPP, ESERVERFAULT, EJUKEBOX = 512, 521, 523, 524, 526, 528

SEEN_AS = {
    ERESTARTSYS: errno.EIO,
    EBADHANDLE: errno.ESTALE,
    EBADCOOKIE: errno.EIO,
    ENOTSUPP: errno.EOPNOTSUPP,
    ESERVERFAULT: errno.EREMOTEIO,
    EJUKEBOX: errno.EAGAIN,
    4095: errno.EIO,
    errno.EAGAIN: errno.EAGAIN,
    errno.ESTALE: errno.ESTALE,
    errno.EINTR: errno.EIO,
    errno.ECANCELED: errno.EIO,
    errno.E2BIG: errno.EIO,
}


@pytest.fixture
def faulty(origin, mount):
    put(origin / "file", 10 * KIB)
    put(origin / "directory" / "file", 1)
    (origin / "link").symlink_to("file")
    larder = mount(start=False, backing_ttl="1h", prefetch_mode="off")
    faults = inject_faults(larder)
    larder.start()
    for name in ("file", "directory", "link"):
        (larder / name).lstat()
    return larder, faults


def calls_on(larder, descriptor):
    return {
        "lookup": lambda: (larder / "directory/file").stat(),
        "list": lambda: os.listdir(larder / "directory"),
        "open": lambda: reread(larder / "file"),
        "readlink": lambda: os.readlink(larder / "link"),
        "write": lambda: os.pwrite(descriptor, b"new", 0),
        "create": lambda: (larder / "new").touch(),
        "mkdir": lambda: (larder / "made").mkdir(),
        "chmod": lambda: (larder / "file").chmod(0o600),
        "rename": lambda: (larder / "file").rename(larder / "moved"),
    }


@pytest.mark.parametrize("error", SEEN_AS)
def test_each_call_fails_soon_with_an_errno_that_programs_know(origin, faulty, error):
    larder, faults = faulty
    with opened(larder / "file", os.O_WRONLY) as descriptor:
        for name, call in calls_on(larder, descriptor).items():
            before = faults.backing.calls
            faults.backing.arm(error)
            try:
                with fails_with(SEEN_AS[error]):
                    Background(call).result(10)
            finally:
                assert faults.backing.disarm(), name
            assert faults.backing.calls - before < 30, name
    assert reread(larder / "file") == (origin / "file").read_bytes()


@pytest.mark.parametrize("error", [ENOTSUPP, errno.EAGAIN, errno.EINTR, errno.ECANCELED])
def test_a_read_fails_soon_and_works_again_later(origin, faulty, error):
    larder, faults = faulty
    with opened(larder / "file") as descriptor:
        before = faults.backing.calls
        faults.backing.arm(error)
        try:
            with fails_with(SEEN_AS[error], errno.EIO):  # the page cache may give EIO for any
                Background(os.pread, descriptor, KIB, 0).result(10)
        finally:
            faults.backing.disarm()
        assert faults.backing.calls - before < 30
        assert os.pread(descriptor, 10 * KIB, 0) == (origin / "file").read_bytes()


def test_an_xattr_may_be_too_big(faulty):
    larder, faults = faulty
    faults.backing.arm(errno.E2BIG)
    with fails_with(errno.E2BIG):
        os.setxattr(larder / "file", "user.key", b"value")
    faults.backing.disarm()


@pytest.mark.parametrize("name", ["lookup", "list", "open", "readlink", "write", "create", "mkdir",
                                  "chmod", "rename"])
def test_a_reply_that_the_kernel_refuses_leaves_no_program_waiting(faulty, name):
    larder, faults = faulty
    with opened(larder / "file", os.O_WRONLY) as descriptor:
        faults.replies.arm(ENOTSUPP)
        try:
            with fails_with(errno.EIO):
                Background(calls_on(larder, descriptor)[name]).result(10)
        finally:
            faults.replies.disarm()
    larder.wait_logged("the kernel refused a reply")
