"""kill -9 and power cuts. scripts/soak kills at random moments."""

import contextlib
import errno
import os

import pytest

from rig import mounts
from rig.wait import wait_until
from support import disks
from support.cache import assert_hit, copies, copy_holding, disk_usage, wait_until_idle
from support.files import (KIB, MIB, assert_same_tree, fails_with, noise, patched, put, reread,
                           write_at)
from support.processes import Background

pytestmark = pytest.mark.core


def test_the_next_mount_clears_the_dead_one_and_keeps_the_cache(origin, front):
    files = {str(number): put(origin / str(number), number * 200 * KIB) for number in range(12)}
    for name in files:
        front.fetch(name)
    front.remount()
    front.kill()
    with fails_with(errno.ENOTCONN):
        os.listdir(front.mountpoint)

    front.start()
    assert len(mounts.mounted_at(front.mountpoint)) == 1
    for name, contents in files.items():
        assert_hit(front, name, contents)


def test_what_was_cached_just_before_is_kept_too(origin, front):
    """Records are saved in the background, so this may take more than one try."""
    def survives():
        contents = put(origin / "file", MIB)
        front.fetch("file")
        wait_until_idle(front)
        front.kill()
        assert reread(front.start() / "file") == contents
        kept = front.stats()["fetched_bytes"] == 0
        (front / "file").unlink()
        front.remount()
        return kept
    wait_until(survives, "a copy survives a kill")


def test_a_dead_mount_that_covers_its_backing_directory_is_cleared(origin, mount):
    contents = put(origin / "file", MIB)
    larder = mount(origin, mountpoint=origin)
    larder.fetch("file")
    larder.kill()
    assert reread(larder.start() / "file") == contents


def test_unmount_clears_a_dead_mount(larder, cli):
    larder.kill()
    cli("unmount", larder.mountpoint)
    assert not mounts.mounted_at(larder.mountpoint)


def test_no_acknowledged_write_is_lost(origin, backing, mount):
    """Over sshfs the size and the mtime stay the same, so only larder's own record can tell."""
    old = put(origin / "file", 3 * MIB)
    before = (origin / "file").stat()
    larder = mount(backing, backing_ttl="forever")
    larder.fetch("file")
    larder.remount()

    descriptor = os.open(larder / "file", os.O_WRONLY)
    os.pwrite(descriptor, b"acknowledged", MIB - 5)
    os.utime(descriptor, ns=(before.st_atime_ns, before.st_mtime_ns))
    larder.kill()
    with contextlib.suppress(OSError):
        os.close(descriptor)

    expected = patched(old, MIB - 5, b"acknowledged")
    assert (origin / "file").read_bytes() == expected
    assert reread(larder.start() / "file") == expected


def test_names_changed_just_before_a_kill(origin, backing, mount):
    for name in ("a", "b", "c", "directory/d"):
        put(origin / name, KIB)
    larder = mount(backing, backing_ttl="forever")
    assert_same_tree(larder, origin)
    larder.remount()
    (larder / "a").replace(larder / "b")  # the same size, and over sshfs the same mtime
    (larder / "c").unlink()
    (larder / "directory").rename(larder / "c")
    (larder / "new").write_bytes(b"new")
    larder.kill()
    assert_same_tree(larder.start(), origin)


def test_a_kill_during_a_fetch(origin, remote, mount, cli):
    contents = put(origin / "file", 32 * MIB)
    larder = mount(remote, backing_timeout="1h")
    remote.link.stall_after(8 * MIB)
    reader = Background(reread, larder / "file")
    wait_until(lambda: remote.link.holds_back_replies, "the fetch is under way")
    larder.process.kill()
    remote.link.resume()  # its threads cannot die while they wait for sshfs
    larder.wait(expected_status=-9)
    with pytest.raises(OSError):
        reader.result()

    assert larder.start().fetch("file") == contents
    larder.stop()
    cli("check", larder.cache_dir)
    assert disk_usage(larder) < 33 * MIB


def test_orphans_are_reclaimed(origin, larder):
    kept = put(origin / "kept", MIB)
    put(origin / "deleted", MIB)
    larder.fetch("kept")
    larder.fetch("deleted")
    larder.remount()
    descriptor = os.open(larder / "deleted", os.O_RDONLY)
    os.read(descriptor, 1)
    (larder / "deleted").unlink()
    larder.kill()
    with contextlib.suppress(OSError):
        os.close(descriptor)
    copy = copy_holding(larder, kept)
    copy.with_name("7" + copy.name[1:]).write_bytes(noise(MIB))

    larder.start()
    wait_until(lambda: copies(larder) == [copy], "the orphans are deleted")
    assert larder.stats()["cached_bytes"] == MIB


@pytest.mark.parametrize("synced", ["nothing", "the database"])
def test_a_power_cut(tmp_path, origin, mount, synced):
    """The worst case is records that reached the disk when the bytes they describe did not."""
    for number in range(24):
        put(origin / str(number), 300 * KIB)
    disk = disks.LoopDisk(tmp_path / "disk")
    larder = mount(cache_dir=disk.path / "cache", backing_ttl="forever")
    for number in range(12):
        larder.fetch(str(number))
    larder.remount()
    for number in range(6):
        write_at(larder / str(number), 1000, b"written before the cut")
    assert_same_tree(larder, origin)
    if synced == "the database":
        for path in (larder.cache_dir / "db").iterdir():
            with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
                os.fsync(file)
    disk.cut_power()
    larder.kill()
    disk.restore_power()

    assert_same_tree(larder.start(), origin)


def test_a_power_cut_just_after_an_unmount_loses_nothing(tmp_path, origin, mount):
    contents = put(origin / "file", 3 * MIB)
    disk = disks.LoopDisk(tmp_path / "disk")
    larder = mount(cache_dir=disk.path / "cache")
    larder.fetch("file")
    larder.stop()
    disk.cut_power()
    disk.restore_power()
    assert_hit(larder.start(), "file", contents)
