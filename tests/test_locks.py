"""flock and POSIX locks, which hold among the users of one mount."""

import fcntl
import os

import pytest

from support.files import MIB, append, opened, put, reread
from support.processes import in_child

pytestmark = [pytest.mark.memory, pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf])]


def is_locked(path, lock):
    def attempt():
        with opened(path, os.O_RDWR) as descriptor:
            try:
                lock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return True
        return False
    return in_child(attempt)


def test_a_lock_excludes_others_until_it_is_released(origin, front, lock):
    put(origin / "file", 10)
    with opened(front / "file", os.O_RDWR) as descriptor:
        lock(descriptor, fcntl.LOCK_EX)
        assert is_locked(front / "file", lock)
        lock(descriptor, fcntl.LOCK_UN)
        assert not is_locked(front / "file", lock)
        lock(descriptor, fcntl.LOCK_SH)
        assert is_locked(front / "file", lock)
    assert not is_locked(front / "file", lock)


def test_a_lock_survives_our_own_changes_and_every_check(origin, backing, mount, lock):
    """The file is new, so over sshfs its copy needs a recheck and is fetched again and again."""
    (origin / "file").write_bytes(bytes(2 * MIB))
    larder = mount(backing, backing_ttl=0)
    path = larder / "file"
    with opened(path, os.O_RDWR) as descriptor:
        lock(descriptor, fcntl.LOCK_EX)
        for change in (
            lambda: reread(path),
            lambda: os.pwrite(descriptor, b"unflushed", 3 * MIB),
            lambda: append(path, b"more"),
            lambda: os.truncate(path, 100),
            lambda: os.utime(path, (5, 5)),
            lambda: path.chmod(0o600),
            lambda: os.listdir(larder.mountpoint),
        ):
            in_child(change)  # closing the file in this process would release a POSIX lock
            assert is_locked(path, lock)
        path.rename(larder / "renamed")
        assert is_locked(larder / "renamed", lock)
