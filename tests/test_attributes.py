"""Modes, owners, times, xattrs and statfs."""

import errno
import os
import time

import pytest

from support import disks
from support.cache import assert_hit
from support.files import MIB, append, fails_with, noise, opened, put

pytestmark = pytest.mark.memory

FIELDS = ("st_mode", "st_uid", "st_gid", "st_nlink", "st_size", "st_mtime_ns", "st_ctime_ns")


def attributes(path):
    status = path.lstat()
    return {field: getattr(status, field) for field in FIELDS}


def test_attributes_equal_the_backing_mounts_after_every_change(origin, larder):
    file, directory = larder / "directory/file", larder / "directory"
    put(origin / "directory/file", 100)
    for change in (
        lambda: None,
        lambda: file.chmod(0o4751),
        lambda: os.chown(file, 1234, 5678),
        lambda: os.chown(file, -1, 42),
        lambda: os.utime(file, ns=(1_000_000_001, 2_000_000_002)),
        lambda: append(file, b"more"),
        lambda: os.truncate(file, 7),
        lambda: os.setxattr(file, "user.key", b"value"),
        lambda: os.link(file, directory / "link"),
        lambda: (directory / "link").rename(directory / "moved"),
        lambda: (directory / "moved").unlink(),
        lambda: (directory / "inner").mkdir(),
        lambda: (directory / "inner").rmdir(),
    ):
        change()
        assert attributes(file) == attributes(origin / "directory/file")
        assert attributes(directory) == attributes(origin / "directory")


def test_changing_attributes_keeps_the_copy(origin, front):
    contents = put(origin / "file", MIB)
    front.fetch("file")
    (front / "file").chmod(0o600)
    os.chown(front / "file", 1234, 5678)
    os.utime(front / "file", (1_000_000, 2_000_000))
    for path in (origin / "file", front / "file"):
        status = path.stat()
        assert (status.st_mode & 0o777, status.st_uid, status.st_gid) == (0o600, 1234, 5678)
        assert status.st_mtime == 2_000_000
    assert_hit(front, "file", contents)


def test_times_set_on_an_open_file_survive_its_close(origin, front):
    """As cp -p does it."""
    with opened(front / "file", os.O_WRONLY | os.O_CREAT) as descriptor:
        os.write(descriptor, noise(MIB))
        os.utime(descriptor, (1_000_000, 2_000_000))
    assert (front / "file").stat().st_mtime == (origin / "file").stat().st_mtime == 2_000_000


def test_touch_sets_the_present_time(origin, front):
    put(origin / "file", 1)
    before = time.time()
    os.utime(front / "file")
    assert before - 2 < (front / "file").stat().st_mtime <= time.time()


def test_times_before_1970_and_after_2038(origin, larder):
    put(origin / "file", 1)
    for nanoseconds in (-1_500_000_000, 10_000_000_000_123_456_789):
        os.utime(larder / "file", ns=(nanoseconds, nanoseconds))
        larder.remount()
        assert attributes(larder / "file") == attributes(origin / "file")


def test_a_symlink_has_attributes_of_its_own(origin, larder):
    put(origin / "file", 1)
    before = attributes(origin / "file")
    (larder / "link").symlink_to("file")
    os.chown(larder / "link", 1234, 1234, follow_symlinks=False)
    os.utime(larder / "link", (5, 5), follow_symlinks=False)
    assert ((origin / "link").lstat().st_uid, (origin / "link").lstat().st_mtime) == (1234, 5)
    assert attributes(origin / "file") == before


@pytest.mark.parametrize("name", ["file", "directory"])
def test_xattrs(origin, larder, name):
    put(origin / "file", 1)
    (origin / "directory").mkdir()
    os.setxattr(origin / name, "user.old", b"from outside")
    path, large = larder / name, noise(3000)

    assert os.getxattr(path, "user.old") == b"from outside"
    with fails_with(errno.ENODATA):
        os.getxattr(path, "user.new")
    with fails_with(errno.ENODATA):
        os.setxattr(path, "user.new", b"", os.XATTR_REPLACE)
    with fails_with(errno.EEXIST):
        os.setxattr(path, "user.old", b"", os.XATTR_CREATE)

    os.setxattr(path, "user.new", large)
    os.setxattr(path, "user.empty", b"")
    os.removexattr(path, "user.old")
    for view in (path, origin / name):
        found = {key: os.getxattr(view, key) for key in os.listxattr(view)}
        assert found == {"user.new": large, "user.empty": b""}


def test_xattrs_are_refused_where_the_backing_mount_has_none(origin, remote, mount):
    put(origin / "file", 1)
    with fails_with(errno.EOPNOTSUPP):
        os.setxattr(mount(remote) / "file", "user.key", b"value")


def test_statfs_describes_the_backing_mount(origin, mount):
    disks.tmpfs(origin, "size=16M", "nr_inodes=500")
    put(origin / "file", 4 * MIB)
    space = os.statvfs(mount(origin).mountpoint)
    assert space.f_blocks * space.f_frsize == 16 * MIB
    assert space.f_bavail * space.f_frsize == 12 * MIB
    assert (space.f_files, space.f_namemax) == (500, 255)
