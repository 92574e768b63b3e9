"""Caches and trees with more files than are kept in RAM. Their speed is for scripts/bench."""

import contextlib
import itertools
import os
import subprocess

import pytest

from rig.wait import wait_until
from support.cache import assert_hit, copies, wait_for_stat
from support.faults import inject_faults
from support.files import KIB, MIB, assert_same_tree, opened, put

MANY = 34_000  # too many for mounting to wait for the orphan scan
BLOCK = 4 * KIB


def put_many(origin, count):
    names = [f"{number // 1000}/{number}" for number in range(count)]
    for name in names[::1000]:
        (origin / name).parent.mkdir()
    for name in names:
        (origin / name).write_text(name)
    return names


def totals(larder):
    stats = larder.stats()
    return stats["cached_files"], stats["cached_bytes"]


@pytest.mark.timeout(300)
@pytest.mark.parametrize("policy", ["auto", "lcmp"])
def test_a_large_cache_keeps_its_accounts_through_stops_and_kills(cli, ram, mount, policy):
    origin = ram / "origin"
    origin.mkdir()
    names = put_many(origin, MANY)
    larder = mount(origin, cache_dir=ram / "cache", cache_size="256M", backing_ttl="forever",
                   policy_name=policy)
    cli("warm", larder.mountpoint)
    larder.remount()
    assert totals(larder) == (MANY, MANY * BLOCK)

    larder.kill()
    copy = copies(larder)[MANY // 2]
    orphan = copy.with_name("fffff-" + copy.name.split("-")[1])
    orphan.write_bytes(b"orphan")
    larder.start()
    for name in names[::500]:
        assert_hit(larder, name, name.encode())
    wait_until(lambda: not orphan.exists(), "the orphan is removed")
    assert totals(larder) == (MANY, MANY * BLOCK)

    larder.settings["cache.size"] = "120M"
    larder.remount()
    wait_for_stat(larder, "cleanups", lambda count: count > 0)
    wait_for_stat(larder, "cached_bytes", lambda size: size <= 0.95 * 120 * MIB)
    larder.stop()
    assert totals(larder.start())[0] == len(copies(larder)) > 0.85 * 120 * MIB / BLOCK
    if policy == "lcmp":
        assert {larder.state(name) for name in names[::500]} == {"cached"}


@pytest.mark.core
def test_files_are_used_while_their_records_are_being_evicted(cli, ram, mount):
    """After a remount no copy is in RAM. Evictions are slow, and the user goes for the file whose
    record is being deleted, or read."""
    origin = ram / "origin"
    origin.mkdir()
    names = put_many(origin, 300)
    larder = mount(origin, cache_dir=ram / "cache", backing_ttl="forever", policy_name="lru",
                   prefetch_mode="off", start=False)
    faults = inject_faults(larder)
    larder.start()
    for name in names:
        larder.fetch(name)
    larder.stop()
    copy_of = {copy.read_text(): copy for copy in copies(larder)}

    larder.settings["cache.size"] = 100 * BLOCK
    faults.cache.delay = 3000
    larder.start()
    evictions = None
    for turn, (previous, victim) in enumerate(zip(names[0:150:2], names[1:150:2])):
        while copy_of[previous].exists():
            evictions = larder.stats()["evictions"]
        while turn % 2 and copy_of[victim].exists() and larder.stats()["evictions"] == evictions:
            pass
        with opened(larder / victim, os.O_RDWR | os.O_APPEND) as descriptor:
            assert os.read(descriptor, KIB) == victim.encode()
            if turn % 3 == 0:
                os.write(descriptor, b"+")
    faults.cache.delay = 0
    wait_until(lambda: totals(larder) == (len(copies(larder)), len(copies(larder)) * BLOCK),
               "the accounts agree with the disk")
    assert_same_tree(larder, origin)
    cli("check", larder.mountpoint)
    larder.stop()
    assert "failed" not in larder.log()
    cli("check", larder.cache_dir)


@pytest.fixture
def unloading(origin, mount):
    """Keeps no file's node in RAM between requests. Cached files keep their names all the same."""
    put(origin / "directory" / "file", b"old")
    larder = mount(cache_max_names=0, backing_ttl="forever")
    larder.fetch("directory/file")
    return larder


def read_through(descriptor):
    with open(f"/proc/self/fd/{descriptor}", "rb") as file:
        return file.read()


@pytest.mark.core
def test_a_file_that_only_the_kernel_remembers_follows_renames(origin, unloading):
    with opened(unloading / "directory/file", os.O_PATH) as descriptor:
        inode = os.fstat(descriptor).st_ino
        (unloading / "directory/file").rename(unloading / "directory/renamed")
        (unloading / "directory").rename(unloading / "moved")
        assert read_through(descriptor) == b"old"
        os.chmod(f"/proc/self/fd/{descriptor}", 0o600)
        assert (origin / "moved/renamed").stat().st_mode & 0o777 == 0o600
        assert (unloading / "moved/renamed").stat().st_ino == inode
        (unloading / "moved/renamed").unlink()
        assert os.fstat(descriptor).st_nlink == 0


@pytest.mark.core
def test_its_pages_do_not_outlive_an_outside_change(cli, origin, unloading):
    for contents in (b"new", b"mew"):
        (origin / "directory/file").write_bytes(contents)
        cli("refresh", unloading / "directory")
        cli("warm", unloading / "directory")
        assert (unloading / "directory/file").read_bytes() == contents


@contextlib.contextmanager
def bound(source, target):
    subprocess.run(["mount", "--bind", source, target], check=True)
    try:
        yield
    finally:
        subprocess.run(["umount", target], check=True)


@pytest.mark.core
def test_names_are_forgotten_though_the_kernel_would_keep_them(origin, mount):
    """A name that was forgotten comes back under a new inode number. Needs Linux 6.18."""
    names = put_many(origin, 1000)
    larder = mount(cache_max_names=100, backing_ttl="forever")
    held, cached, covered = names[:3]
    larder.fetch(cached)
    with opened(larder / held, os.O_PATH), bound(origin / cached, larder / covered):
        inodes = {name: (larder / name).stat().st_ino for name in names}
        # A look at a name keeps it in the kernel, so each look is at another.
        others = itertools.cycle(names[3:800])
        wait_until(lambda: (larder / (name := next(others))).stat().st_ino != inodes[name],
                   "a name is forgotten")
        assert [(larder / name).stat().st_ino for name in (held, cached)] == [inodes[held],
                                                                              inodes[cached]]
        assert (larder / covered).read_text() == cached
    assert sorted(os.listdir(larder / "0")) == sorted(os.listdir(origin / "0"))
