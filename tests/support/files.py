"""Making and comparing files."""

import contextlib
import errno
import hashlib
import os
import random
import stat
import time

import pytest

KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30


def noise(size, seed=None):
    return random.Random(seed).randbytes(size)


def backdate(path):
    """Where times come in whole seconds, larder distrusts a file modified just now."""
    then = time.time() - 3600
    os.utime(path, (then, then), follow_symlinks=False)


def put(path, contents):
    """Makes a file an hour old, from bytes or from a size, and returns its contents."""
    if isinstance(contents, int):
        contents = noise(contents)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(contents)
    backdate(path)
    return contents


def put_large(path, size):
    """As put(), but quick: the noise repeats, though no two chunks are alike."""
    period = noise(MIB + 13)
    return put(path, (period * (size // MIB + 1))[:size])


@contextlib.contextmanager
def opened(path, flags=os.O_RDONLY, mode=0o644):
    descriptor = os.open(path, flags, mode)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def fails_with(*numbers):
    with pytest.raises(OSError) as caught:
        yield
    assert errno.errorcode[caught.value.errno] in [errno.errorcode[number] for number in numbers]


def reread(path):
    """Reads a file from the filesystem itself, not from the kernel's pages."""
    with open(path, "rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return file.read()


def read_at(path, offset, size):
    with opened(path) as descriptor:
        return os.pread(descriptor, size, offset)


def write_at(path, offset, contents):
    with opened(path, os.O_WRONLY) as descriptor:
        assert os.pwrite(descriptor, contents, offset) == len(contents)


def append(path, contents):
    with open(path, "ab") as file:
        file.write(contents)


def patched(contents, offset, patch):
    """What write_at() should make of `contents`."""
    return contents[:offset].ljust(offset, b"\0") + patch + contents[offset + len(patch):]


def describe(path):
    status = os.lstat(path)
    common = (stat.filemode(status.st_mode), status.st_uid, status.st_gid)
    if stat.S_ISREG(status.st_mode):
        return *common, status.st_size, hashlib.sha1(reread(path)).hexdigest()
    if stat.S_ISLNK(status.st_mode):
        return *common, os.readlink(path)
    if stat.S_ISDIR(status.st_mode):
        return common
    return *common, status.st_rdev


def snapshot(directory, prefix=""):
    """Everything in a tree that two views of it must agree on, by relative path."""
    found = {}
    for name in os.listdir(directory):
        if name.startswith(".fuse_hidden"):
            continue  # sshfs's name for a deleted file that is still being closed
        path = directory / name
        assert prefix + name not in found, "listed twice"
        found[prefix + name] = describe(path)
        if stat.S_ISDIR(path.lstat().st_mode):
            found |= snapshot(path, f"{prefix}{name}/")
    return found


def assert_same_tree(larder, origin):
    assert snapshot(larder.mountpoint) == snapshot(origin)
