"""Fails call 1, 2, 3... of a small workload, on the cache or the backing mount, until none fails.
"""

import errno
import itertools
import os

import pytest

from rig.scratch import remove_tree
from rig.wait import wait_until
from support.cache import assert_hit, wait_for_stat
from support.faults import inject_faults
from support.files import (KIB, MIB, append, assert_same_tree, noise, opened, patched, put, reread,
                           snapshot, write_at)

pytestmark = pytest.mark.timeout(300)

# At least those of a start. The later calls need no second start, which takes much of the time.
CALLS_TO_START = 20

OLD = noise(MIB + 200 * KIB, seed=1)
NEW = noise(10 * KIB, seed=2)


def put_files(directory):
    for name in ("cold", "warm", "doomed"):
        put(directory / name, OLD)
    (directory / "link").symlink_to("cold")


def write_and_sync(path):
    with opened(path, os.O_WRONLY | os.O_CREAT) as descriptor:
        assert os.write(descriptor, NEW) == len(NEW)
        os.fsync(descriptor)


# Each step gives what it read, if anything.
STEPS = [
    lambda root: sorted(os.listdir(root)),
    lambda root: reread(root / "cold"),
    lambda root: reread(root / "warm"),
    lambda root: os.readlink(root / "link"),
    lambda root: write_at(root / "warm", MIB - 5, NEW),
    lambda root: os.truncate(root / "warm", MIB + 1),
    lambda root: append(root / "warm", NEW),
    lambda root: reread(root / "warm"),
    lambda root: (root / "directory").mkdir(),
    lambda root: write_and_sync(root / "directory/new"),
    lambda root: reread(root / "directory/new"),
    lambda root: (root / "cold").chmod(0o600),
    lambda root: os.replace(root / "cold", root / "doomed"),
    lambda root: (root / "link").unlink(),
]


@pytest.fixture
def reference(tmp_path):
    """What the steps give in a plain directory, and what they leave there."""
    put_files(tmp_path / "plain")
    return [step(tmp_path / "plain") for step in STEPS], snapshot(tmp_path / "plain")


def each_call(origin, mount, ram, first=1, step=1, **settings):
    """Gives a new mount of new files for each call number. The caller stops it."""
    for call in itertools.count(first, step):
        files = origin / str(call)
        put_files(files)
        larder = mount(files, cache_dir=ram / "cache", start=False, backing_ttl="1h", **settings)
        faults = inject_faults(larder)
        larder.start().fetch("warm")
        yield call, larder, faults
        remove_tree(files)
        remove_tree(larder.cache_dir)


@pytest.mark.parametrize("error, lasting, first, step", [
    *((errno.EIO, False, first, 4) for first in range(1, 5)),
    (errno.EIO, True, 1, 8), (errno.ENOSPC, True, 5, 8),
])
def test_no_failure_of_the_cache_reaches_the_user(origin, mount, ram, reference, error, lasting,
                                                  first, step):
    """The faults run from before a mount until after its unmount. Each call fails once by itself,
    and every fourth together with all that follow."""
    results, tree = reference
    # With no names to spare, each request reads its file's node from the database.
    settings = {"cache_max_names": 0} if error == errno.ENOSPC else {}
    for call, larder, faults in each_call(origin, mount, ram, first, step, **settings):
        print("failing call", call)
        if call <= CALLS_TO_START:
            larder.stop()
            faults.cache.arm(error, call, lasting)
            larder.start()
        else:
            faults.cache.arm(error, call - CALLS_TO_START, lasting)
        for action, result in zip(STEPS, results):
            assert action(larder.mountpoint) == result
        assert snapshot(larder.backing) == tree
        larder.stop()
        failed = faults.cache.disarm()

        assert_same_tree(larder.start(), larder.backing)
        larder.stop()
        if not failed:
            break
    assert call > len(STEPS)


@pytest.mark.parametrize("lasting", [False, True], ids=["once", "onwards"])
def test_no_failure_of_the_backing_mount_splits_the_views(origin, mount, ram, reference, lasting):
    results, tree = reference
    for call, larder, faults in each_call(origin, mount, ram):
        print("failing call", call)
        faults.backing.arm(errno.EIO, call, lasting)
        try:
            for step, result in zip(STEPS, results):
                assert step(larder.mountpoint) == result
        except OSError as error:
            assert error.errno == errno.EIO
        else:
            assert snapshot(larder.backing) == tree
        failed = faults.backing.disarm()

        wait_for_stat(larder, "backing_state", lambda state: state == "up")
        assert_same_tree(larder, larder.backing)
        larder.stop()
        if not failed:
            break
    assert call > len(STEPS)


@pytest.mark.core
def test_the_cache_may_fail_under_open_files(origin, mount):
    put(origin / "file", OLD)
    larder = mount(start=False)
    faults = inject_faults(larder)
    larder.start().fetch("file")
    with opened(larder / "file") as reader, opened(larder / "file", os.O_RDWR) as writer:
        faults.cache.arm(errno.EIO)
        os.posix_fadvise(reader, 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(reader, 2 * MIB, 0) == OLD
        os.pwrite(writer, NEW, 5)
        assert faults.cache.disarm()
        os.posix_fadvise(reader, 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(reader, 2 * MIB, 0) == patched(OLD, 5, NEW)

    wait_until(lambda: reread(larder / "file") and larder.state("file") == "cached",
               "caching resumes")
    assert_hit(larder, "file", patched(OLD, 5, NEW))


@pytest.mark.core
@pytest.mark.parametrize("error", [errno.EIO, errno.EACCES, errno.ENOMEM])
def test_an_error_from_the_backing_mount_is_not_a_deletion(origin, mount, error):
    put(origin / "directory" / "file", OLD)
    larder = mount(start=False, backing_ttl=0, backing_offline="fail")
    faults = inject_faults(larder)
    larder.start().fetch("directory/file")

    faults.backing.arm(error)
    for look in (lambda: reread(larder / "directory/file"), lambda: os.listdir(larder.mountpoint)):
        with pytest.raises(OSError) as caught:
            look()
        assert caught.value.errno in (error, errno.EIO)
    assert faults.backing.disarm()
    wait_for_stat(larder, "backing_state", lambda state: state == "up")
    assert_hit(larder, "directory/file", OLD)
