"""Trouble with the cache's own disk costs speed and nothing else."""

import os
import shutil

import pytest

from rig.wait import wait_until
from support import disks
from support.cache import assert_hit
from support.files import KIB, MIB, append, assert_same_tree, noise, opened, put, reread

pytestmark = pytest.mark.memory


def put_files(origin):
    for number in range(8):
        put(origin / f"old{number}", number * 300 * KIB)


def assert_usable(larder, origin):
    assert_same_tree(larder, origin)
    contents, before = noise(2 * MIB), (origin / "old3").read_bytes()
    (larder / "new").write_bytes(contents)
    (larder / "new").replace(larder / "old5")
    append(larder / "old3", b"more")
    assert (origin / "old5").read_bytes() == contents
    assert (origin / "old3").read_bytes() == before + b"more"
    assert_same_tree(larder, origin)


def wait_until_caching_works(larder, origin):
    put(origin / "old7", MIB)
    append(larder / "old7", b"seen")
    wait_until(lambda: reread(larder / "old7") and larder.state("old7") == "cached",
               "files are cached again")


@pytest.mark.parametrize("when", ["at first mount", "at a later mount", "while mounted"])
def test_a_full_disk(tmp_path, origin, mount, when):
    put_files(origin)
    disk = disks.tmpfs(tmp_path / "disk", "size=64M")
    larder = mount(cache_dir=disk / "cache", cache_size="32M", start=False)
    if when != "at first mount":
        larder.start().fetch("old3")
        larder.fetch("old5")
    if when == "at a later mount":
        larder.stop()
    ballast = disks.fill(disk)
    if when != "while mounted":
        larder.start()
    assert_usable(larder, origin)
    larder.remount()
    assert_usable(larder, origin)

    ballast.unlink()
    larder.remount()
    assert_usable(larder, origin)
    wait_until_caching_works(larder, origin)


def test_caching_resumes_when_space_returns(tmp_path, origin, mount):
    put_files(origin)
    disk = disks.tmpfs(tmp_path / "disk", "size=64M")
    larder = mount(cache_dir=disk / "cache", cache_size="32M")
    ballast = disks.fill(disk)
    assert_usable(larder, origin)
    ballast.unlink()
    wait_until_caching_works(larder, origin)


@pytest.mark.parametrize("inodes", [1, 8, 60])
def test_a_disk_out_of_inodes(tmp_path, origin, mount, inodes):
    put_files(origin)
    for number in range(100):
        put(origin / f"small{number}", 10)
    disk = disks.tmpfs(tmp_path / "disk", "size=64M", f"nr_inodes={inodes}")
    larder = mount(cache_dir=disk / "cache", cache_size="32M")
    assert_usable(larder, origin)
    larder.remount()
    assert_usable(larder, origin)


def test_min_free_is_left_in_inodes_too(tmp_path, origin, mount):
    for number in range(1000):
        put(origin / str(number), 10)
    disk = disks.tmpfs(tmp_path / "disk", "size=256M", "nr_inodes=1000")
    larder = mount(cache_dir=disk / "cache", cache_min_free="30%")
    assert_same_tree(larder, origin)
    assert os.statvfs(disk).f_ffree >= 290  # the database may have added files since
    assert larder.stats()["cached_files"] > 100


def test_a_disk_that_reports_no_inode_counts(tmp_path, origin, mount):
    contents = put(origin / "file", 3 * MIB)
    disk = disks.LoopDisk(tmp_path / "disk", "btrfs")
    assert os.statvfs(disk.path).f_files == 0
    larder = mount(cache_dir=disk.path / "cache")
    larder.fetch("file")
    larder.remount()
    assert_hit(larder, "file", contents)


def test_a_disk_that_dies(tmp_path, origin, mount):
    put_files(origin)
    disk = disks.LoopDisk(tmp_path / "disk")
    larder = mount(cache_dir=disk.path / "cache", backing_ttl="1h")
    assert_same_tree(larder, origin)
    larder.remount()
    disk.cut_power()
    assert_usable(larder, origin)
    larder.stop()

    disk.restore_power()
    assert_same_tree(larder.start(), origin)


def test_the_whole_cache_directory_is_deleted_while_mounted(origin, larder):
    put_files(origin)
    assert_same_tree(larder, origin)
    wait_until(lambda: shutil.rmtree(larder.cache_dir, ignore_errors=True)
               or not larder.cache_dir.exists(), "the cache is gone")
    assert_usable(larder, origin)
    larder.remount()
    assert_usable(larder, origin)


def test_more_open_files_than_the_daemon_may_have_descriptors(origin, backing, mount, cleanup):
    files = {str(number): put(origin / str(number), 10 * KIB) for number in range(1000)}
    larder = mount(backing, start=False)
    larder.wrapper = ["prlimit", "--nofile=256:256"]
    assert_same_tree(larder.start(), origin)

    descriptors = {name: cleanup.enter_context(opened(larder / name)) for name in list(files)[:400]}
    for name, descriptor in descriptors.items():
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.read(descriptor, MIB) == files[name]
    for number in range(300):
        (larder / f"new{number}").write_bytes(b"new")
    assert_same_tree(larder, origin)
