"""Writes reach the backing mount first, and what it refuses is refused."""

import contextlib
import errno
import os
import subprocess

import pytest

from rig.sshfs import UNCACHED
from support import disks
from support.cache import assert_hit, wait_until_idle
from support.files import (MIB, append, assert_same_tree, fails_with, noise, opened, patched, put,
                           write_at)

pytestmark = pytest.mark.core


def test_a_write_is_in_the_backing_file_when_it_returns(origin, larder):
    with opened(larder / "file", os.O_WRONLY | os.O_CREAT) as descriptor:
        os.write(descriptor, b"at once")
        assert (origin / "file").read_bytes() == b"at once"


def test_a_new_file_is_cached_as_it_is_written(front):
    contents = noise(3 * MIB + 1)
    (front / "file").write_bytes(contents)
    front.wait_cached("file")
    assert_hit(front, "file", contents)
    assert front.stats()["fetched_bytes"] == 0


def test_writes_update_the_copy_and_its_checksums(origin, mount, backing, cli):
    contents = put(origin / "file", 3 * MIB)
    larder = mount(backing, cache_verify="always")
    larder.fetch("file")
    write_at(larder / "file", MIB - 3, b"across two chunks")
    os.truncate(larder / "file", 2 * MIB + 9)
    append(larder / "file", b"tail")
    expected = patched(contents, MIB - 3, b"across two chunks")[:2 * MIB + 9] + b"tail"
    assert_hit(larder, "file", expected)

    larder.stop()
    cli("check", larder.cache_dir)
    assert_hit(larder.start(), "file", expected)


def test_a_write_does_not_bless_a_stale_copy(origin, front):
    put(origin / "file", b"a" * 100)
    front.fetch("file")
    (origin / "file").write_bytes(b"b" * 100)
    write_at(front / "file", 0, b"c")
    assert (front / "file").read_bytes() == b"c" + b"b" * 99


def requests_for_writes(link, path, count):
    with opened(path, os.O_WRONLY | os.O_CREAT) as descriptor:
        before = link.requests
        for _ in range(count):
            os.write(descriptor, b"x" * 100)
        os.fsync(descriptor)  # sshfs answers a write before the link has counted it
        return link.requests - before


def test_writes_cost_no_extra_round_trips(remote, mount):
    """The kernel asks for security.capability before each."""
    through_larder = requests_for_writes(remote.link, mount(remote) / "file", 200)
    direct = requests_for_writes(remote.link, remote.mountpoint / "direct", 200)
    assert direct >= 200
    assert through_larder <= direct + 20


def test_a_full_backing_mount_refuses_and_both_views_agree(origin, mount):
    disks.tmpfs(origin, "size=2M")
    put(origin / "file", MIB + 100)
    larder = mount(origin)
    larder.fetch("file")
    with fails_with(errno.ENOSPC):
        append(larder / "file", noise(3 * MIB))
    with fails_with(errno.ENOSPC):
        (larder / "other").write_bytes(b"no room")
    assert_same_tree(larder, origin)
    larder.remount()
    assert_same_tree(larder, origin)


def test_a_backing_mount_that_turns_read_only(origin, mount):
    disks.tmpfs(origin, "size=2M")
    put(origin / "file", 100)
    larder = mount(origin)
    larder.fetch("file")
    wait_until_idle(larder)
    subprocess.run(["mount", "-o", "remount,ro", origin], check=True)
    for change in (
        lambda: write_at(larder / "file", 0, b"x"),
        lambda: os.truncate(larder / "file", 0),
        lambda: (larder / "file").chmod(0o600),
        lambda: (larder / "file").rename(larder / "moved"),
        lambda: (larder / "file").unlink(),
        lambda: (larder / "directory").mkdir(),
    ):
        with fails_with(errno.EROFS):
            change()
        assert_same_tree(larder, origin)


@pytest.mark.parametrize("finish", ["close", "fsync"])
def test_late_errors_are_reported(origin, sshfs, mount, finish):
    """sshfs accepts a write before the server has seen it."""
    disks.tmpfs(origin, "size=1M")
    disks.fill(origin)
    larder = mount(sshfs(*UNCACHED))
    descriptor = os.open(larder / "file", os.O_WRONLY | os.O_CREAT)
    assert os.write(descriptor, b"doomed") == 6
    with pytest.raises(OSError):
        getattr(os, finish)(descriptor)
    if finish == "fsync":
        with contextlib.suppress(OSError):
            os.close(descriptor)
    assert (origin / "file").read_bytes() == b""
    assert_same_tree(larder, origin)
