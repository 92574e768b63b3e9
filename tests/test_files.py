"""Reading and changing the contents of files."""

import errno
import mmap
import os

import pytest

from support.files import (KIB, MIB, append, fails_with, noise, opened, patched, put, read_at,
                           reread, write_at)
from support.syscalls import (FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE, FALLOC_FL_ZERO_RANGE,
                              fallocate)

pytestmark = pytest.mark.core

SIZE = 3 * MIB + 123


@pytest.fixture(params=["absent", "peeked", "cached"])
def old(request, origin, front):
    """The contents of "file", of which the cache holds nothing, the start, or all."""
    contents = put(origin / "file", SIZE)
    if request.param == "peeked":
        read_at(front / "file", 0, 10)
    elif request.param == "cached":
        front.fetch("file")
    return contents


def assert_everywhere(larder, origin, contents):
    assert (origin / "file").read_bytes() == contents
    assert (larder / "file").stat().st_size == len(contents)
    assert (larder / "file").read_bytes() == contents
    assert reread(larder / "file") == contents


def test_sizes_around_every_boundary(origin, front):
    sizes = {edge + step for edge in (1, 4 * KIB, 128 * KIB, MIB, 2 * MIB) for step in (-1, 0, 1)}
    for size in sizes:
        contents = put(origin / str(size), size)
        assert front.fetch(str(size)) == contents
        assert reread(front / str(size)) == contents


def test_reads_in_any_order(origin, front):
    contents = put(origin / "file", SIZE)
    with opened(front / "file") as descriptor:
        for offset in (SIZE + 5, SIZE - 7, 2 * MIB - 1, 1, MIB - 100, SIZE):
            assert os.pread(descriptor, 5000, offset) == contents[offset:offset + 5000]


def test_create(origin, front):
    contents = noise(SIZE)
    with opened(front / "file", os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o640) as descriptor:
        assert os.write(descriptor, contents) == SIZE
        assert os.pread(descriptor, SIZE, 0) == contents
    assert_everywhere(front, origin, contents)
    assert (origin / "file").stat().st_mode & 0o777 == 0o640


def test_create_finds_a_file_that_appeared_outside(origin, front):
    assert not (front / "first").exists() and not (front / "second").exists()
    put(origin / "first", b"theirs")
    put(origin / "second", b"theirs")
    with fails_with(errno.EEXIST):
        os.open(front / "first", os.O_WRONLY | os.O_CREAT | os.O_EXCL)
    append(front / "second", b" and ours")
    assert (origin / "first").read_bytes() == b"theirs"
    assert (origin / "second").read_bytes() == reread(front / "second") == b"theirs and ours"


def test_overwrite_append_and_write_past_the_end(origin, front, old):
    patch = noise(MIB + 10)
    write_at(front / "file", MIB - 5, patch)
    append(front / "file", b"tail")
    write_at(front / "file", 5 * MIB, b"far")
    assert_everywhere(front, origin, patched(patched(old, MIB - 5, patch) + b"tail",
                                             5 * MIB, b"far"))


def test_truncating_and_growing_leaves_zeros(origin, front, old):
    os.truncate(front / "file", MIB + 1)
    with opened(front / "file", os.O_WRONLY) as descriptor:
        os.ftruncate(descriptor, 4 * MIB)
    assert_everywhere(front, origin, old[:MIB + 1].ljust(4 * MIB, b"\0"))


def test_opening_with_o_trunc(origin, front, old):
    (front / "file").write_bytes(b"short")
    assert_everywhere(front, origin, b"short")


def test_an_open_reader_sees_writes(front, old):
    with opened(front / "file") as reader:
        assert os.pread(reader, 10, 0) == old[:10]
        write_at(front / "file", 2, b"new")
        append(front / "file", b"end")
        assert os.pread(reader, 2 * SIZE, 0) == patched(old, 2, b"new") + b"end"


def test_a_deleted_file_lives_until_it_is_closed(origin, front, old):
    with opened(front / "file", os.O_RDWR) as descriptor:
        (front / "file").unlink()
        assert not (origin / "file").exists() and not (front / "file").exists()
        (front / "file").write_bytes(b"another")
        os.pwrite(descriptor, b"still here", MIB)
        assert os.fstat(descriptor).st_size == SIZE
        assert os.pread(descriptor, SIZE, 0) == patched(old, MIB, b"still here")
    assert_everywhere(front, origin, b"another")


@pytest.mark.parametrize("removal", ["unlink", "replace"])
def test_a_reader_keeps_a_file_that_loses_its_name(front, old, removal):
    with opened(front / "file") as descriptor:
        if removal == "unlink":
            (front / "file").unlink()
        else:
            (front / "other").write_bytes(b"other")
            (front / "other").replace(front / "file")
        assert os.pread(descriptor, SIZE, 0) == old


def test_two_appenders_lose_nothing(origin, front):
    flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND
    with opened(front / "file", flags) as first, opened(front / "file", flags) as second:
        for _ in range(50):
            os.write(first, b"a")
            os.write(second, b"bb")
    assert_everywhere(front, origin, b"abb" * 50)


def test_fsync(origin, front):
    with opened(front / "file", os.O_WRONLY | os.O_CREAT) as descriptor:
        for sync, expected in ((os.fsync, b"x"), (os.fdatasync, b"xx")):
            os.write(descriptor, b"x")
            sync(descriptor)
            assert (origin / "file").read_bytes() == expected
    for path in (front / "file", front.mountpoint):
        with opened(path) as descriptor:
            os.fsync(descriptor)


def test_copies_made_by_the_kernel(origin, front):
    contents = put(origin / "source", SIZE)
    for copy in (lambda source, target: os.copy_file_range(source, target, SIZE),
                 lambda source, target: os.sendfile(target, source, None, SIZE)):
        with (opened(front / "source") as source,
              opened(front / "file", os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as target):
            while copy(source, target):
                pass
        assert_everywhere(front, origin, contents)


def test_o_direct(origin, larder):
    contents = put(origin / "file", SIZE)
    with opened(larder / "file", os.O_RDWR | os.O_DIRECT) as descriptor:
        aligned = mmap.mmap(-1, MIB)
        assert os.preadv(descriptor, [aligned], MIB) == MIB
        assert aligned[:] == contents[MIB:2 * MIB]
        assert os.pwritev(descriptor, [aligned], 0) == MIB
    assert_everywhere(larder, origin, patched(contents, 0, contents[MIB:2 * MIB]))


@pytest.mark.parametrize("mode", [
    0,
    FALLOC_FL_KEEP_SIZE,
    FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE,
    FALLOC_FL_ZERO_RANGE,
])
def test_fallocate_does_what_it_does_locally(tmp_path, origin, larder, mode):
    put(tmp_path / "plain", put(origin / "file", SIZE))
    larder.fetch("file")
    for path in (tmp_path / "plain", larder / "file"):
        with opened(path, os.O_RDWR) as descriptor:
            fallocate(descriptor, mode, 1000, MIB)
            fallocate(descriptor, mode, SIZE - 100, MIB)
    assert_everywhere(larder, origin, (tmp_path / "plain").read_bytes())
