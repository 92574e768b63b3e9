"""Making and comparing files."""

import contextlib
import errno
import os
import random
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
