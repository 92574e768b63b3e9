"""Files that are used through larder and from outside, or under several names, in turn."""

import fcntl
import os
import subprocess
import threading
import time

import pytest

from rig import mounts
from rig.wait import wait_until
from support.cache import disk_usage, wait_for_stat, wait_until_idle
from support.files import MIB, append, opened, put, read_at
from support.processes import Background

pytestmark = pytest.mark.core


def test_appends_from_both_sides_overwrite_nothing(origin, front):
    expected = put(origin / "log", b"start\n")
    for number in range(8):
        line = b"line %d\n" % number
        append(origin / "log" if number % 2 else front / "log", line)
        expected += line
    assert (origin / "log").read_bytes() == expected


def test_appends_through_a_held_descriptor_follow_an_outside_one(origin, larder):
    put(origin / "log", b"")
    with opened(larder / "log", os.O_WRONLY | os.O_APPEND) as descriptor:
        os.write(descriptor, b"a\n")
        append(origin / "log", b"outside\n")
        os.write(descriptor, b"b\n")
        os.close(os.dup(descriptor))
        os.write(descriptor, b"c\n")
    assert (larder / "log").read_bytes() == (origin / "log").read_bytes() == b"a\noutside\nb\nc\n"


def test_a_change_goes_to_the_link_that_was_named(origin, larder):
    put(origin / "a", b"shared")
    os.link(origin / "a", origin / "b")
    assert (larder / "b").stat().st_ino == (larder / "a").stat().st_ino
    put(origin / "new", b"precious")
    os.rename(origin / "new", origin / "a")
    os.truncate(larder / "b", 0)
    assert ((origin / "a").read_bytes(), (origin / "b").read_bytes()) == (b"precious", b"")


def test_an_open_file_is_found_under_a_link_not_yet_seen(origin, larder):
    put(origin / "a", b"shared")
    os.link(origin / "a", origin / "b")
    with opened(larder / "a", os.O_RDWR) as descriptor:
        (larder / "a").unlink()
        assert (larder / "b").stat().st_ino == os.fstat(descriptor).st_ino


def test_setting_the_mtime_does_not_cover_up_a_change_that_sshfs_has_not_seen(origin, sshfs, mount):
    put(origin / "file", b"old")
    larder = mount(sshfs())
    larder.fetch("file")
    wait_until_idle(larder)
    (origin / "file").write_bytes(b"new")
    os.utime(larder / "file", (1e9, 1e9))
    assert (larder / "file").read_bytes() == b"new"


def test_a_recheck_is_made_against_the_file_that_has_the_name(origin, remote, mount):
    larder = mount(remote, backing_ttl=0)
    moment = int(time.time()) + 100
    for name in ("old", "new"):
        (origin / name).write_text(name)
        os.utime(origin / name, (moment, moment))
    with opened(larder / "old") as descriptor:
        assert os.read(descriptor, 10) == b"old"
        os.rename(origin / "new", origin / "old")
        assert (larder / "old").read_bytes() == b"new"


def test_a_listing_that_sshfs_has_cached_splits_no_lock(origin, sshfs, mount):
    (origin / "directory").mkdir()
    larder = mount(sshfs(), backing_ttl=0)
    assert os.listdir(larder / "directory") == []
    put(origin / "directory/file", 1)
    (origin / "directory/inner").mkdir()
    with opened(larder / "directory/file") as first, opened(larder / "directory/inner") as inner:
        fcntl.flock(first, fcntl.LOCK_EX)
        os.listdir(larder / "directory")
        with opened(larder / "directory/file") as second, pytest.raises(BlockingIOError):
            fcntl.flock(second, fcntl.LOCK_EX | fcntl.LOCK_NB)
        os.mkdir("made", dir_fd=inner)


def test_a_name_that_is_being_replaced_is_always_there(sshfs, mount):
    remote = sshfs()
    remote.link.shape(round_trip=0.004)
    larder = mount(remote, backing_ttl=0)
    (larder / "file").write_bytes(b"first")
    done = threading.Event()

    def look():
        while not done.is_set():
            os.stat(larder / "file")
            os.close(os.open(larder / "file", os.O_WRONLY))

    looker = Background(look)
    try:
        for _ in range(10):
            (larder / "next").write_bytes(b"later")
            os.rename(larder / "next", larder / "file")
    finally:
        done.set()
    looker.result()


def test_a_file_that_keeps_growing_can_be_read(origin, sshfs, mount):
    start = put(origin / "log", 2 * MIB)
    larder = mount(sshfs())
    (larder / "log").stat()
    for _ in range(4):
        append(origin / "log", b"before the open\n")
        with opened(larder / "log") as descriptor:
            append(origin / "log", b"during the fetch\n")
            assert os.pread(descriptor, 2 * MIB, 0) == start
            (larder / "log").read_bytes()
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            assert os.pread(descriptor, 10, 0) == start[:10]


def test_a_streamed_file_is_read_on_after_an_outside_rename(origin, remote, mount):
    contents = put(origin / "file", 8 * MIB)
    larder = mount(remote, cache_max_file_size="1M")
    with opened(larder / "file") as descriptor:
        os.rename(origin / "file", origin / "moved")
        assert os.pread(descriptor, 10, 4 * MIB) == contents[4 * MIB:][:10]


def test_a_writer_from_an_earlier_backing_mount_holds_up_nobody(origin, remote, mount):
    contents = put(origin / "file", 1000)
    put(origin / "other", 1)
    larder = mount(remote)
    with opened(larder / "file", os.O_RDWR) as descriptor:
        remote.kill()
        mounts.abort_under(remote.mountpoint)
        remote.start()
        wait_for_stat(larder, "backing_state", lambda state: state == "up")
        larder.fetch("other")
        assert (larder / "file").read_bytes() == contents
        os.pwrite(descriptor, b"written", 0)
    assert (origin / "file").read_bytes().startswith(b"written")


def test_a_kill_during_a_second_fetch_leaves_no_bytes_uncounted(origin, remote, mount):
    put(origin / "file", 24 * MIB)
    larder = mount(remote, backing_timeout="1h")
    read_at(larder / "file", 0, 100)
    wait_until_idle(larder)
    remote.link.shape(bandwidth=20 * MIB)
    with subprocess.Popen(["cat", larder / "file"], stdout=subprocess.DEVNULL):
        wait_until(lambda: larder.stats()["cached_bytes"] > 2 * MIB, "the fetch is under way")
        larder.kill()
    assert disk_usage(larder.start()) <= larder.stats()["cached_bytes"] + 64 * 1024
