"""The hit table answers for small cached files, and gives them back when anything else happens."""

import contextlib
import errno
import os
import random
import threading

import pytest

from rig.locks import LockCounter
from rig.wait import wait_until
from support.cache import copy_holding, wait_for_stat
from support.files import KIB, append, describe, fails_with, opened, put, reread, write_at
from support.processes import Background, User

SIZE = 4 * KIB
OPENS = 50


class Counted:
    """A mount whose locks show whether the table has answered. Prefetching is off, because it
    keeps a reference to the last file of each stream."""

    def __init__(self, mount, *arguments, **settings):
        settings = {"backing_ttl": "1h", "prefetch_mode": "off", **settings}
        self.larder = mount(*arguments, start=False, **settings)
        self.locks = LockCounter(self.larder)
        self.larder.start()

    def busiest_lock_per_open(self, names):
        def read_all():
            for name in names:
                reread(self.larder / name)
                os.stat(self.larder / name)
        return self.locks.during(read_all).busiest / len(names)

    def enter(self, name):
        """A file enters the table with a release, which comes after close() has returned."""
        def takes_one_lock():
            def open_often():
                for _ in range(OPENS):
                    os.close(os.open(self.larder / name, os.O_RDONLY))
            return self.locks.during(open_often).taken < 3 * OPENS

        self.larder.fetch(name)
        wait_until(takes_one_lock, f"{name} is in the hit table")
        return self.larder / name


def read_uncached(descriptor):
    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    return os.pread(descriptor, 4 * SIZE, 0)


def accesses(path):
    return int(os.getxattr(path, "user.larder.accesses"))


@pytest.mark.parametrize("options", [(), ("ro",)], ids=["writable", "ro"])
@pytest.mark.parametrize("max_names", [5000, 0], ids=["loaded", "unloaded"])
def test_hits_share_no_lock(mount, origin, options, max_names):
    names = [f"file{number}" for number in range(100)]
    for name in names:
        put(origin / name, SIZE)
    counted = Counted(mount, origin, *options, cache_max_names=max_names, prefetch_mode="auto")
    wait_until(lambda: counted.busiest_lock_per_open(names) < 0.5, "no lock is taken by each hit")


def test_a_reload_can_turn_the_table_off_and_on(mount, origin, tmp_path):
    names = [f"file{number}" for number in range(100)]
    for name in names:
        put(origin / name, SIZE)
    counted = Counted(mount)
    larder = counted.larder
    larder.config = tmp_path / "larder.conf"
    larder.config.touch()
    larder.remount()
    for memory, has_table in [("1%", True), ("0", False), ("1M", True)]:
        larder.config.write_text(f"cache.hit_memory = {memory}\n")
        larder.reload()
        for _ in range(2):
            wait_until(lambda: (counted.busiest_lock_per_open(names) < 0.5) == has_table,
                       f"cache.hit_memory = {memory} has taken effect")


@pytest.mark.parametrize("memory", ["1%", "1K"])
def test_every_open_is_counted(mount, origin, memory):
    names = [f"file{number}" for number in range(8)]
    for name in names:
        put(origin / name, SIZE)
    larder = mount(cache_hit_memory=memory, cache_max_names=0, prefetch_mode="off")
    for name in names:
        larder.fetch(name)
    before = larder.stats()["hits"]
    for name in names * 2:
        for _ in range(OPENS):
            (larder / name).read_bytes()
    assert larder.stats()["hits"] - before == 2 * OPENS * len(names)
    larder.remount()
    assert [accesses(larder / name) for name in names] == [1 + 2 * OPENS] * len(names)


def test_the_table_gives_the_attributes_that_the_tree_gave(mount, origin):
    put(origin / "file", SIZE + 1)
    os.chown(origin / "file", 12, 34)
    counted = Counted(mount)
    before = os.stat(counted.larder / "file")
    path = counted.enter("file")
    reread(path)  # makes the kernel ask for the atime
    after = os.stat(path)
    for field in dir(before):
        assert not field.startswith("st_") or getattr(after, field) == getattr(before, field)
    assert describe(path) == describe(origin / "file")


@pytest.mark.parametrize("max_names", [5000, 0], ids=["loaded", "unloaded"])
def test_an_open_from_the_table_follows_changes_through_the_mount(mount, origin, max_names):
    contents = {name: put(origin / name, SIZE) for name in ("written", "removed", "replaced")}
    put(origin / "other", SIZE)
    counted = Counted(mount, cache_max_names=max_names)
    larder = counted.larder
    with contextlib.ExitStack() as stack:
        held = {name: stack.enter_context(opened(counted.enter(name))) for name in contents}
        write_at(larder / "written", 0, b"new")
        contents["written"] = b"new" + contents["written"][3:]
        (larder / "removed").unlink()
        (larder / "other").rename(larder / "replaced")
        for name, descriptor in held.items():
            assert read_uncached(descriptor) == contents[name]
            assert os.lseek(descriptor, 0, os.SEEK_HOLE) == SIZE
            os.fsync(descriptor)
    wait_for_stat(larder, "cached_files", lambda files: files <= 2)


def test_an_open_from_the_table_sees_growth_and_a_new_open_sees_a_rewrite(mount, origin):
    log, old = put(origin / "log", SIZE), put(origin / "data", SIZE)
    counted = Counted(mount, backing_ttl="1s")
    with opened(counted.enter("log")) as tail, opened(counted.enter("data")) as reader:
        append(origin / "log", b"more")
        new = put(origin / "data", SIZE)
        wait_until(lambda: os.fstat(tail).st_size == SIZE + 4, "the log has grown")
        assert read_uncached(tail) == log + b"more"
        wait_until(lambda: reread(counted.larder / "data") == new, "the rewrite is seen")
        assert read_uncached(reader) == old


def test_a_copy_that_is_open_from_the_table_is_not_evicted(mount, origin):
    contents = put(origin / "held", SIZE)
    counted = Counted(mount, cache_size="256K", policy_name="lru")
    larder = counted.larder
    with opened(counted.enter("held")) as descriptor:
        (origin / "held").unlink()
        for number in range(12):
            put(origin / f"file{number}", 64 * KIB)
            reread(larder / f"file{number}")
        wait_for_stat(larder, "evictions", lambda evictions: evictions >= 4)
        assert read_uncached(descriptor) == contents


def test_a_damaged_copy_in_the_table_is_fetched_again(mount, origin):
    contents = put(origin / "file", SIZE)
    counted = Counted(mount)
    path = counted.enter("file")
    os.truncate(copy_holding(counted.larder, contents), 10)
    assert reread(path) == contents


def test_allow_root_keeps_other_users_from_the_table(mount, origin):
    put(origin / "file", SIZE)
    path = Counted(mount, origin, "allow_root").enter("file")
    with opened(path, os.O_PATH) as descriptor, fails_with(errno.EACCES):
        User(1234)(os.open, f"/dev/fd/{descriptor}", os.O_RDONLY)


# Races

FILES = 12
CHANGES = 120


def version(number):
    return b"%7d\n" % number * (SIZE // 8)


def read_until(done, larder, rng):
    """Each open must give one whole version, and may find the name missing."""
    while not done.is_set():
        with (contextlib.suppress(FileNotFoundError),
              opened(larder / f"file{rng.randrange(FILES)}") as descriptor):
            contents = read_uncached(descriptor)
            assert contents[8:] == version(int(contents[8:16]))[8:]
            assert os.fstat(descriptor).st_size == SIZE


def change(larder, rng):
    """A write in place changes only the first line, which the readers leave out."""
    for number in range(1, CHANGES):
        name = f"file{rng.randrange(FILES)}"
        path = larder / name
        match rng.randrange(4):
            case 0:
                write_at(path, 0, b"written\n")
                assert reread(path).startswith(b"written\n")
                continue
            case 1:
                path.unlink()
            case 2:
                path.rename(larder / "away")
        (larder / "new").write_bytes(version(number))
        (larder / "new").rename(path)
        for _ in range(3):
            assert reread(path) == version(number)


def replace_from_outside(larder, origin):
    for number in range(1, 6):
        put(origin / "incoming", version(number))
        (origin / "incoming").rename(origin / "outside")
        wait_until(lambda: reread(larder / "outside") == version(number), "the change is seen")


def read_outside_until(done, larder):
    while not done.is_set():
        contents = reread(larder / "outside")
        assert contents == version(int(contents[:8]))


def crowd_out_until(done, larder):
    while not done.is_set():
        for number in range(4):
            reread(larder / f"large{number}")


@pytest.mark.core
def test_hits_race_with_evictions_and_changes(mount, origin):
    for name in [*(f"file{number}" for number in range(FILES)), "outside"]:
        put(origin / name, version(0))
    for number in range(4):
        put(origin / f"large{number}", 64 * KIB)
    larder = mount(cache_size="224K", cache_hit_memory="3K", cache_max_names=6,
                   backing_ttl="200ms")
    done = threading.Event()
    readers = [*(Background(read_until, done, larder, random.Random(seed)) for seed in range(3)),
               Background(read_outside_until, done, larder),
               Background(crowd_out_until, done, larder)]
    changers = [Background(change, larder, random.Random(1)),
                Background(replace_from_outside, larder, origin)]
    failures = [changer.failure() for changer in changers]
    done.set()
    failures += [reader.failure() for reader in readers]
    assert [failure for failure in failures if failure] == []
    assert larder.stats()["evictions"]
