"""Odd names, deep paths, huge files and huge directories."""

import os

import pytest

from support import disks
from support.cache import assert_hit, disk_usage
from support.files import (GIB, KIB, MIB, append, assert_same_tree, backdate, opened, put, read_at,
                           reread, write_at)

NAMES = [os.fsdecode(name) for name in (
    b"n" * 255, "é".encode() * 127, b"new\nline", b"\xff\xfe\x80", b"\x01\x1b[2J", b" ", b"-rf",
    b"back\\slash", b"...", b"%s%n", b'"quoted"', b"Case", b"case", "e\u0301".encode(),
)]


@pytest.mark.core
def test_odd_names(origin, front):
    files = {f"{name}/{name}": put(origin / "old" / name / name, 100) for name in NAMES}
    (front / "new").mkdir()
    for path, contents in files.items():
        assert front.fetch(f"old/{path}") == contents
        (front / "new" / path).parent.mkdir()
        (front / "old" / path).rename(front / "new" / path)
    front.remount()
    assert_same_tree(front, origin)
    for path, contents in files.items():
        assert_hit(front, f"new/{path}", contents)


def descend(root, components, make=False):
    """Opens a directory whose path is too long for one call."""
    descriptor = os.open(root, os.O_RDONLY)
    for component in components:
        if make:
            os.mkdir(component, dir_fd=descriptor)
        parent, descriptor = descriptor, os.open(component, os.O_RDONLY, dir_fd=descriptor)
        os.close(parent)
    return descriptor


@pytest.mark.timeout(600)
@pytest.mark.parametrize("components", [
    pytest.param(["d" * 255] * 16, id="4096 bytes", marks=pytest.mark.core),
    pytest.param(["d" * 255] * 40, id="10240 bytes", marks=pytest.mark.core),
    pytest.param(["d"] * 2100, id="2100 levels", marks=pytest.mark.memory),
])
def test_long_paths(origin, larder, components):
    def in_directory(root, call, make=False):
        directory = descend(root, components, make)
        try:
            return call(directory)
        finally:
            os.close(directory)

    def write(directory):
        with open(os.open("a", os.O_WRONLY | os.O_CREAT, dir_fd=directory), "wb") as file:
            file.write(b"deep")
        os.rename("a", "b", src_dir_fd=directory, dst_dir_fd=directory)
        os.chmod("b", 0o600, dir_fd=directory)

    def read(directory):
        with open(os.open("b", os.O_RDONLY, dir_fd=directory), "rb") as file:
            return os.listdir(directory), file.read()

    in_directory(larder.mountpoint, write, make=True)
    assert in_directory(origin, read) == (["b"], b"deep")
    larder.remount()
    assert in_directory(larder.mountpoint, read) == (["b"], b"deep")


@pytest.mark.core
def test_empty_files(origin, front):
    put(origin / "empty", b"")
    assert front.fetch("empty") == b""
    front.remount()
    assert_hit(front, "empty", b"")
    append(front / "empty", b"no longer")
    assert reread(front / "empty") == b"no longer"
    os.truncate(front / "empty", 0)
    assert reread(front / "empty") == b""


@pytest.mark.core
def test_sparse_files(origin, larder):
    put(origin / "old", b"start")
    write_at(origin / "old", 20 * MIB, b"middle")
    os.truncate(origin / "old", 30 * MIB)
    assert larder.fetch("old") == (origin / "old").read_bytes()

    (larder / "new").touch()
    write_at(larder / "new", 20 * MIB, b"middle")
    assert (origin / "new").stat().st_blocks * 512 < MIB
    larder.remount()
    assert_same_tree(larder, origin)


@pytest.mark.parametrize("cache_size", ["64M", "8G"])
def test_offsets_past_4_gib(origin, backing, mount, cache_size):
    marks = {0: b"start", 2 * GIB - 2: b"over 2", 4 * GIB - 2: b"over 4", 5 * GIB: b"end"}
    put(origin / "file", b"")
    for offset, mark in marks.items():
        write_at(origin / "file", offset, mark)
    backdate(origin / "file")
    larder = mount(backing, cache_size=cache_size)

    assert (larder / "file").stat().st_size == 5 * GIB + 3
    for offset, mark in marks.items():
        assert read_at(larder / "file", offset, len(mark)) == mark
    write_at(larder / "file", 4 * GIB + MIB, b"written")
    os.truncate(larder / "file", 4 * GIB + MIB + 5)
    larder.remount()
    for view in (origin / "file", larder / "file"):
        assert read_at(view, 4 * GIB + MIB - 1, KIB) == b"\0writt"
        assert read_at(view, MIB, 5) == bytes(5)


@pytest.mark.core
def test_growing_a_file_to_a_terabyte(origin, mount):
    larder = mount(cache_size="64M")
    with opened(larder / "file", os.O_RDWR | os.O_CREAT) as descriptor:
        os.write(descriptor, b"start")
        os.ftruncate(descriptor, 1024 * GIB)
        os.pwrite(descriptor, b"far", 1000 * GIB)
    assert read_at(larder / "file", 1000 * GIB - 1, 5) == b"\0far\0"
    assert read_at(larder / "file", 0, 6) == b"start\0"
    assert disk_usage(larder) <= 64 * MIB


def test_a_directory_of_100000_entries(origin, mount):
    disks.tmpfs(origin)
    names = [f"entry-{number:06}" for number in range(100_000)]
    for name in names:
        os.mknod(origin / name)
    larder = mount(backing_ttl="1h")
    assert sorted(os.listdir(larder.mountpoint)) == names

    (larder / names[0]).rename(larder / "moved")
    larder.remount()
    assert sorted(os.listdir(larder.mountpoint)) == [*names[1:], "moved"]
    assert all((larder / name).is_file() for name in names[1::997])
