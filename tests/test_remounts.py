"""What is remembered from one mount to the next."""

import os
import shutil

import pytest

from support.cache import assert_hit, wait_until_idle
from support.files import KIB, MIB, assert_same_tree, put, read_at, snapshot

pytestmark = pytest.mark.memory


def put_tree(origin):
    for number in range(200):
        put(origin / f"directory{number % 5}" / f"file{number}", 1 + number * 100)
    (origin / "link").symlink_to("directory0/file0")


def test_a_remount_needs_no_remote_call_for_each_file(origin, remote, mount):
    put_tree(origin)
    larder = mount(remote, backing_ttl="1h")
    assert_same_tree(larder, origin)
    assert not (larder / "absent").exists()
    wait_until_idle(larder)
    cached = larder.stats()["cached_bytes"]
    larder.stop()

    before = remote.link.requests
    larder.start()
    assert_same_tree(larder, origin)
    assert not (larder / "absent").exists()
    stats = larder.stats()
    assert (stats["hits"], stats["misses"], stats["fetched_bytes"]) == (200, 0, 0)
    assert (stats["cached_files"], stats["cached_bytes"]) == (200, cached)
    assert remote.link.requests - before < 30


def test_expired_files_are_checked_but_not_fetched(origin, remote, mount):
    """sshfs gives its files other inode numbers in each mount."""
    put_tree(origin)
    larder = mount(remote, backing_ttl=0)
    expected = snapshot(larder.mountpoint)
    larder.stop()
    remote.remount()
    for path in sorted(remote.mountpoint.glob("*/*"), reverse=True)[:50]:
        path.stat()
    larder.start()
    assert snapshot(larder.mountpoint) == expected
    assert larder.stats()["fetched_bytes"] == 0


def test_inode_numbers_last_and_are_never_reused(origin, front):
    put(origin / "directory" / "kept", 1)
    put(origin / "deleted", 1)
    names = ("directory", "directory/kept", "deleted")
    numbers = [(front / name).stat().st_ino for name in names]
    (front / "deleted").unlink()
    front.remount()
    (front / "new").touch()
    assert [(front / name).stat().st_ino for name in names[:2]] == numbers[:2]
    assert (front / "new").stat().st_ino not in numbers


def test_a_partial_copy_is_completed_correctly(origin, front):
    contents = put(origin / "file", 48 * MIB)
    read_at(front / "file", 20 * MIB, 4 * KIB)
    front.remount()
    assert front.fetch("file") == contents


def test_the_policy_may_change(origin, mount):
    contents = put(origin / "file", MIB)
    larder = mount(policy_name="lvct")
    larder.fetch("file")
    larder.settings["policy.name"] = "arc"
    larder.remount()
    assert larder.stats()["policy"] == "arc"
    assert_hit(larder, "file", contents)


def test_deleting_the_cache_loses_nothing(origin, larder):
    (larder / "file").write_bytes(b"written through")
    larder.stop()
    shutil.rmtree(larder.cache_dir)
    assert (larder.start() / "file").read_bytes() == b"written through"


def test_forgetting_names_spares_cached_files(origin, mount):
    contents = put(origin / "directory" / "cached", 100)
    for number in range(2000):
        put(origin / str(number % 20) / str(number), b"")
    larder = mount(cache_max_names=100)
    larder.fetch("directory/cached")
    for _ in range(2):
        assert sum(len(files) for _, _, files in os.walk(larder.mountpoint)) == 2001
        larder.remount()
    assert_hit(larder, "directory/cached", contents)


def test_an_empty_cache_is_small(larder):
    assert sum(path.stat().st_blocks * 512 for path in larder.cache_dir.rglob("*")) < 32 * MIB
