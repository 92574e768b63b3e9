"""Where a mount can go, what it is mounted with, and the ways it can end."""

import errno
import os
import signal

import pytest

from rig import mounts
from support.cache import assert_hit
from support.files import MIB, assert_same_tree, fails_with, opened, put

pytestmark = pytest.mark.memory


def test_mounts_are_nosuid_and_nodev(larder):
    [entry] = mounts.mounted_at(larder.mountpoint)
    assert entry.type == "fuse.larder"
    assert {"rw", "nosuid", "nodev"} <= set(entry.options)


def test_a_read_only_mount_changes_nothing(origin, mount):
    contents = put(origin / "file", 100)
    larder = mount(origin, "ro")
    for change in (
        lambda: (larder / "new").touch(),
        lambda: (larder / "file").write_bytes(b"x"),
        lambda: (larder / "file").chmod(0),
        lambda: (larder / "file").unlink(),
    ):
        with fails_with(errno.EROFS):
            change()
    assert os.listdir(origin) == ["file"]
    assert (larder / "file").read_bytes() == (origin / "file").read_bytes() == contents


def test_the_mount_may_cover_its_backing_directory(origin, backing, mount):
    contents = put(origin / "directory" / "old", 3 * MIB)
    larder = mount(backing, mountpoint=backing)
    assert larder.fetch("directory/old") == contents
    (larder / "new").write_bytes(b"written through")

    larder.remount()
    assert_hit(larder, "directory/old", contents)
    larder.stop()
    assert (backing / "new").read_bytes() == b"written through"


def test_paths_may_hold_spaces_commas_and_backslashes(tmp_path, mount):
    backing = tmp_path / "a b,c\\d"
    put(backing / "file", 100)
    larder = mount(backing, mountpoint=tmp_path / "e f,g\\h", cache_dir=tmp_path / "i j,k\\l")
    assert_same_tree(larder, backing)
    larder.remount()
    assert_same_tree(larder, backing)


def test_umount_ends_the_daemon_and_keeps_the_cache(origin, larder):
    contents = put(origin / "file", MIB)
    larder.fetch("file")
    mounts.unmount(larder.mountpoint)
    larder.wait()
    assert_hit(larder.start(), "file", contents)


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_unmounts_even_with_a_file_open(origin, larder, ending):
    descriptor = os.open(larder / "file", os.O_WRONLY | os.O_CREAT)
    os.write(descriptor, b"acknowledged")
    larder.process.send_signal(ending)
    larder.wait()
    with fails_with(errno.ENOTCONN):
        os.close(descriptor)
    assert not mounts.mounted_at(larder.mountpoint)
    assert (origin / "file").read_bytes() == b"acknowledged"
    assert_same_tree(larder.start(), origin)


def test_a_busy_mount_stays(origin, larder, cli):
    contents = put(origin / "file", 100)
    with opened(larder / "file") as descriptor:
        cli("unmount", larder.mountpoint, status=1)
        assert os.read(descriptor, 200) == contents
