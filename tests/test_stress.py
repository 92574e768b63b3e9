"""Many threads at once on a cache that is too small. ThreadSanitizer is the second judge."""

import contextlib
import os
import random
import threading

import pytest

from support.files import (KIB, MIB, append, assert_same_tree, opened, patched, put, read_at,
                           reread, write_at)
from support.processes import Background

pytestmark = pytest.mark.core

ROUNDS = 150
BLOCK = 64 * KIB
WRITERS = 3


def read_constant_files(larder, files, rng):
    for _ in range(ROUNDS):
        name, contents = rng.choice(files)
        offset = rng.randrange(len(contents))
        assert read_at(larder / name, offset, BLOCK) == contents[offset:offset + BLOCK]
        if rng.random() < 0.2:
            assert reread(larder / name) == contents


def change_own_file(larder, name, rng):
    contents, path = b"", larder / name
    path.touch()
    for number in range(ROUNDS):
        patch, offset = rng.randbytes(rng.randrange(1, 200 * KIB)), rng.randrange(2 * MIB)
        match rng.randrange(5):
            case 0:
                os.truncate(path, offset)
                contents = contents[:offset].ljust(offset, b"\0")
            case 1:
                append(path, patch)
                contents += patch
            case 2:
                path = path.rename(larder / f"{name}.{number}")
            case _:
                write_at(path, offset, patch)
                contents = patched(contents, offset, patch)
        if rng.random() < 0.4:
            assert reread(path) == contents


def change_own_blocks(larder, writer, rng):
    """The writers' blocks alternate within one file, so they share its chunks."""
    for _ in range(ROUNDS):
        offset, block = (rng.randrange(12) * WRITERS + writer) * BLOCK, rng.randbytes(BLOCK)
        with opened(larder / "striped", os.O_RDWR) as descriptor:
            os.pwrite(descriptor, block, offset)
            os.posix_fadvise(descriptor, offset, BLOCK, os.POSIX_FADV_DONTNEED)
            assert os.pread(descriptor, BLOCK, offset) == block


def replace_repeatedly(larder, rng):
    for number in range(ROUNDS):
        (larder / "next").write_bytes(bytes([number]) * (100 * KIB + number))
        (larder / "next").replace(larder / "replaced")


def read_replaced_file(larder, rng):
    for _ in range(ROUNDS):
        contents = reread(larder / "replaced")
        assert contents == contents[:1] * (100 * KIB + contents[0])


def move_directory(larder, rng):
    for _ in range(ROUNDS):
        (larder / "here").rename(larder / "there")
        (larder / "there").rename(larder / "here")


def work_in_moving_directory(larder, directory, rng):
    for number in range(ROUNDS):
        with open(os.open("file", os.O_WRONLY | os.O_CREAT, dir_fd=directory), "wb") as file:
            file.write(b"%d" % number)
        assert os.listdir(directory) == ["file"]
        os.unlink("file", dir_fd=directory)


def look_around(larder, finished):
    while not finished.wait(0.01):
        assert larder.stats()["cached_bytes"] <= 8 * MIB
        os.statvfs(larder.mountpoint)
        for entry in os.scandir(larder.mountpoint):
            with contextlib.suppress(FileNotFoundError):
                entry.stat()


@pytest.mark.timeout(300)
@pytest.mark.parametrize("ttl", ["0", "1h"])
def test_stress(origin, backing, mount, cli, cleanup, ttl):
    files = [(f"constant{n}", put(origin / f"constant{n}", 1 + n * 250 * KIB)) for n in range(12)]
    put(origin / "striped", 12 * WRITERS * BLOCK)
    put(origin / "replaced", bytes(100 * KIB))
    (origin / "here").mkdir()
    larder = mount(backing, cache_size="8M", backing_ttl=ttl)

    jobs = [(read_constant_files, files)] * 3 + [(change_own_file, "a"), (change_own_file, "b")]
    jobs += [(change_own_blocks, writer) for writer in range(WRITERS)]
    jobs += [(replace_repeatedly,), (read_replaced_file,), (move_directory,)]
    finished = threading.Event()
    cleanup.callback(finished.set)
    with opened(larder / "here") as directory:
        if backing == origin:  # on sshfs, a file that is still being closed lingers in listings
            jobs.append((work_in_moving_directory, directory))
        observer = Background(look_around, larder, finished)
        threads = [Background(job, larder, *arguments, random.Random(seed))
                   for seed, (job, *arguments) in enumerate(jobs)]
        failures = [thread.failure() for thread in threads]
    finished.set()
    for failure in filter(None, [*failures, observer.failure()]):
        raise failure

    assert larder.stats()["evictions"] > 0
    assert_same_tree(larder, origin)
    larder.stop()
    cli("check", larder.cache_dir)
    assert_same_tree(larder.start(), origin)
