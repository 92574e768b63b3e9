"""Finding the holes of sparse files, and not fetching them."""

import errno
import mmap
import os
import random
import subprocess

import pytest

from rig.wait import wait_until
from support.cache import open_on_backing, wait_until_idle
from support.files import (KIB, MIB, backdate, fails_with, noise, opened, put, read_at, reread,
                           write_at)

SIZE = 48 * MIB
DATA = [(8 * MIB, 9 * MIB), (20 * MIB + 64 * KIB, 20 * MIB + 128 * KIB)]


def put_sparse(path, size=SIZE, ranges=DATA):
    path.touch()
    os.truncate(path, size)
    for start, end in ranges:
        write_at(path, start, noise(end - start))
    backdate(path)
    return path.read_bytes()


def data_ranges(descriptor):
    ranges, end = [], 0
    while True:
        try:
            start = os.lseek(descriptor, end, os.SEEK_DATA)
        except OSError as error:
            assert error.errno == errno.ENXIO
            return ranges
        end = os.lseek(descriptor, start, os.SEEK_HOLE)
        ranges.append((start, end))


def data_ranges_of(path):
    with opened(path) as descriptor:
        return data_ranges(descriptor)


def assert_holes_are_zeros(ranges, contents):
    kept = bytearray(len(contents))
    for start, end in ranges:
        kept[start:end] = contents[start:end]
    assert kept == contents


@pytest.fixture(params=["local", "remote"])
def knowing(request, mount, oddfs):
    """In front of a mount that knows holes."""
    return mount() if request.param == "local" else mount(oddfs("holes"))


def test_holes_are_reported_and_cp_skips_them(origin, knowing, tmp_path):
    contents = put_sparse(origin / "image")
    assert data_ranges_of(knowing / "image") == data_ranges_of(origin / "image") == DATA
    assert knowing.stats()["fetched_bytes"] == 0
    subprocess.run(["cp", knowing / "image", tmp_path / "copy"], check=True)
    assert (tmp_path / "copy").read_bytes() == contents
    wait_until_idle(knowing)
    assert knowing.stats()["fetched_bytes"] < 2 * MIB


@pytest.mark.core
def test_holes_are_not_fetched(origin, knowing):
    contents = put_sparse(origin / "image")
    assert knowing.fetch("image") == contents
    assert knowing.stats()["fetched_bytes"] < 2 * MIB


@pytest.mark.parametrize("seed", range(3))
def test_any_layout_reads_right(origin, larder, seed):
    draw = random.Random(seed)
    size = draw.randrange(8 * MIB, 24 * MIB)
    starts = [draw.randrange(size) for _ in range(12)] + [0, size - 1][:seed]
    contents = put_sparse(origin / "image", size, [
        (start, min(start + int(2 ** draw.uniform(0, 20)), size)) for start in starts])
    assert data_ranges_of(larder / "image") == data_ranges_of(origin / "image")
    assert larder.fetch("image") == contents
    assert_holes_are_zeros(data_ranges_of(larder / "image"), contents)


def test_the_ends_of_a_file(origin, larder):
    put_sparse(origin / "image")
    put(origin / "dense", 5000)
    put(origin / "empty", 0)
    for name, size in (("image", SIZE), ("dense", 5000), ("empty", 0)):
        with opened(larder / name) as descriptor:
            for offset in (-1, size, size + 1):
                for whence in (os.SEEK_DATA, os.SEEK_HOLE):
                    with fails_with(errno.ENXIO):
                        os.lseek(descriptor, offset, whence)
    assert data_ranges_of(larder / "dense") == [(0, 5000)]
    with opened(larder / "image") as descriptor:
        assert os.lseek(descriptor, SIZE - 1, os.SEEK_HOLE) == SIZE - 1


def test_growth_is_noticed(origin, mount):
    put(origin / "log", 5000)
    larder = mount(backing_ttl=0)
    with opened(larder / "log") as descriptor:
        write_at(origin / "log", 5000, b"more")
        assert data_ranges(descriptor) == [(0, 5004)]


@pytest.mark.parametrize("cached", ["partly", "whole"])
def test_a_hole_of_a_newer_version_is_not_reported(origin, mount, cached):
    contents = put_sparse(origin / "image")
    larder = mount(backing_ttl="1h")
    if cached == "whole":
        larder.fetch("image")
    with opened(larder / "image") as descriptor:
        assert os.pread(descriptor, MIB, 8 * MIB) == contents[8 * MIB:9 * MIB]
        subprocess.run(["fallocate", "--punch-hole", "-o", "8M", "-l", "1M", origin / "image"],
                       check=True)
        assert_holes_are_zeros(data_ranges(descriptor), contents)


@pytest.mark.parametrize("size", [MIB, 8 * MIB + 64 * KIB])
def test_a_truncation_is_not_taken_for_a_hole(origin, oddfs, mount, size):
    contents = put_sparse(origin / "image")
    larder = mount(oddfs("holes"), backing_ttl="1h")
    with opened(larder / "image") as descriptor:
        os.truncate(origin / "image", size)
        offset = 8 * MIB + 512 * KIB
        assert os.pread(descriptor, 4 * KIB, offset) in (b"", contents[offset:offset + 4 * KIB])


def test_what_was_written_is_data(origin, larder):
    put_sparse(origin / "image")
    with opened(larder / "image") as reader:
        assert data_ranges(reader) == DATA
        with opened(larder / "image", os.O_WRONLY) as writer:
            os.pwrite(writer, b"written", 30 * MIB)
            assert os.lseek(reader, 30 * MIB, os.SEEK_DATA) == 30 * MIB
            assert read_at(larder / "image", 30 * MIB, 7) == b"written"
        with opened(larder / "image", os.O_RDWR) as writer, mmap.mmap(writer, SIZE) as mapping:
            mapping[40 * MIB] = 1
            assert os.lseek(reader, 40 * MIB, os.SEEK_DATA) == 40 * MIB
        wait_until(lambda: data_ranges(reader) == data_ranges_of(origin / "image"),
                   "holes are reported again")
    assert reread(larder / "image") == (origin / "image").read_bytes()


def test_all_is_data_while_the_backing_mount_is_down(origin, mount):
    put_sparse(origin / "image")
    lower = mount()
    larder = mount(lower, backing_ttl="1h")
    with opened(larder / "image") as descriptor:
        assert data_ranges(descriptor) == DATA
        lower.abort()
        assert data_ranges(descriptor) == [(0, SIZE)]


def test_a_hit_finds_its_holes_without_the_backing_mount(origin, larder):
    contents = put_sparse(origin / "image")
    larder.fetch("image")
    wait_until_idle(larder)
    with opened(larder / "image") as descriptor:
        ranges = data_ranges(descriptor)
        assert not open_on_backing(larder)
    assert_holes_are_zeros(ranges, contents)
    assert sum(end - start for start, end in ranges) <= 2 * MIB


def test_a_mount_that_knows_no_holes_is_not_asked(origin, remote, mount):
    put_sparse(origin / "image")
    larder = mount(remote, backing_ttl="1h")
    with opened(larder / "image") as descriptor:
        before = remote.link.requests
        assert data_ranges(descriptor) == [(0, SIZE)]
        assert remote.link.requests == before


def test_a_mount_that_only_counts_blocks_reads_right(origin, oddfs, mount):
    contents = put_sparse(origin / "image", 9 * MIB, [(4 * MIB, 5 * MIB)])
    larder = mount(oddfs("caseless"))
    assert larder.fetch("image") == contents
    assert_holes_are_zeros(data_ranges_of(larder / "image"), contents)
