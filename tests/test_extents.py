"""Large files are cached and evicted in extents, and their holes take no space."""

import contextlib
import csv
import json
import os
import random
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from rig.wait import wait_until
from support import disks
from support.cache import (assert_hit, cached_among, copies, disk_usage, wait_for_stat,
                           wait_until_idle)
from support.files import (GIB, KIB, MIB, append, backdate, noise, opened, patched, put,
                           put_large, read_at, reread, write_at)
from support.syscalls import FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE, fallocate

EXTENT = 4 * MIB
TIB = 1024 * GIB
EVICT_ALL = "function howmuch() return 1 << 40, 'bytes' end"


def read_range(descriptor, start, end):
    return b"".join(os.pread(descriptor, min(MIB, end - offset), offset)
                    for offset in range(start, end, MIB))


def read_part(larder, name, start, end):
    """Returns once what was read has been stored and recorded."""
    with opened(larder / name) as descriptor:
        contents = read_range(descriptor, start, end)
    wait_until_idle(larder)
    return contents


def fetched(larder):
    return larder.stats()["fetched_bytes"]


def logged(larder):
    """What has been written to the database in this mount."""
    return sum(path.stat().st_size for path in larder.cache_dir.glob("db/*.log"))


def assert_part_is_cached(larder, name, contents, start, end):
    """Read-ahead beyond the part may fetch, so the part is read backwards in single pieces."""
    before = fetched(larder)
    for offset in reversed(range(start, end, MIB)):
        assert read_at(larder / name, offset + 512 * KIB, 4 * KIB) == \
            contents[offset + 512 * KIB:offset + 516 * KIB]
    assert fetched(larder) == before


def put_sparse(path, size, pieces):
    put(path, b"")
    os.truncate(path, size)
    for offset, contents in pieces.items():
        write_at(path, offset, contents)
    backdate(path)


def cache_small_files(origin, larder, count, size=256 * KIB):
    names = [f"small/{number}" for number in range(count)]
    for name in names:
        put(origin / name, size)
        larder.fetch(name)
    return names


def assert_sound(larder, cli, written_zeros=0):
    """Also compares the account of space with the disk, where ext4 adds a few blocks of its own."""
    wait_until_idle(larder)
    larder.remount()
    cli("check", larder.mountpoint)
    unaccounted = disk_usage(larder) - larder.stats()["cached_bytes"]
    assert -written_zeros <= unaccounted <= 64 * KIB


def status(cli, path):
    return json.loads(cli("status", "--json", path).stdout)


@pytest.mark.parametrize("full", [False, True])
def test_a_part_of_a_file_larger_than_the_cache_is_fetched_once(origin, remote, mount, cli, full):
    contents = put_large(origin / "file", 200 * MIB)
    larder = mount(remote, cache_size="128M", prefetch_mode="off")
    if full:
        for number in range(6):
            put_large(origin / str(number), 20 * MIB)
            cli("warm", larder / str(number))
    before = fetched(larder)
    for _ in range(4):
        assert read_part(larder, "file", 192 * MIB, 200 * MIB) == contents[192 * MIB:]
    assert fetched(larder) - before == 8 * MIB
    larder.remount()
    assert read_part(larder, "file", 192 * MIB, 200 * MIB) == contents[192 * MIB:]
    assert fetched(larder) == 0
    found = status(cli, larder / "file")
    assert (found["state"], found["cached_bytes"]) == ("partial", 8 * MIB)


@pytest.mark.parametrize("policy", ["auto", "lru"])
def test_a_scan_of_four_times_the_cache_leaves_the_small_files(origin, mount, policy):
    contents = put_large(origin / "file", 128 * MIB)
    larder = mount(cache_size="32M", policy_name=policy, prefetch_mode="off")
    hot = cache_small_files(origin, larder, 64)
    before = fetched(larder)
    with opened(larder / "file") as descriptor:
        for offset in range(0, len(contents), MIB):
            assert os.read(descriptor, MIB) == contents[offset:offset + MIB]
            assert max(disk_usage(larder), larder.stats()["cached_bytes"]) <= 32 * MIB
        assert cached_among(larder, hot) == hot
    assert fetched(larder) - before < 1.1 * len(contents)
    assert larder.state("file") == "partial"


def test_a_part_that_is_read_again_displaces_other_files(origin, mount):
    contents = put_large(origin / "file", 64 * MIB)
    larder = mount(cache_size="32M", policy_name="lru", prefetch_mode="off")
    cache_small_files(origin, larder, 30, MIB)
    for _ in range(2):
        read_part(larder, "file", 48 * MIB, 64 * MIB)
    assert_part_is_cached(larder, "file", contents, 48 * MIB, 64 * MIB)


@pytest.mark.parametrize("policy", ["lru", "lcmp"])
def test_an_open_file_loses_its_coldest_extents(origin, mount, cli, policy):
    contents = put_large(origin / "file", 64 * MIB)
    larder = mount(cache_size="32M", policy_name=policy, prefetch_mode="off")
    read_part(larder, "file", 0, 16 * MIB)
    larder.remount()
    with opened(larder / "file") as descriptor:
        assert os.pread(descriptor, 1, 5 * MIB) == contents[5 * MIB:5 * MIB + 1]
        small = cache_small_files(origin, larder, 20, MIB)
        wait_for_stat(larder, "cached_bytes", lambda size: size <= 0.95 * 32 * MIB)
        assert cached_among(larder, small) == small
        assert_part_is_cached(larder, "file", contents, EXTENT, 2 * EXTENT)
        assert read_range(descriptor, 0, 16 * MIB) == contents[:16 * MIB]
    assert_sound(larder, cli)


@pytest.mark.core
def test_readers_and_writers_race_with_the_eviction_of_extents(origin, mount, cli):
    """Each thread owns the pieces that it writes, and reads them past the kernel's pages."""
    threads, piece = 4, 512 * KIB
    contents = bytearray(put_large(origin / "file", 24 * MIB))
    larder = mount(cache_size="12M", cache_low_watermark="50%", policy_name="fifo")

    def use(descriptor, start, chance):
        if chance.random() < 0.2:
            patch = chance.choice([chance.randbytes(5000), bytes(piece)])
            contents[start:start + len(patch)] = patch
            os.pwrite(descriptor, patch, start)
        assert os.pread(descriptor, piece, start) == contents[start:start + piece]

    def work(thread):
        chance = random.Random(thread)
        starts = range(thread * piece, len(contents), threads * piece)
        while larder.stats()["evictions"] < 40:
            with opened(larder / "file", os.O_RDWR | os.O_DIRECT) as descriptor:
                for start in chance.sample(starts, 3):
                    use(descriptor, start, chance)

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, range(threads)))
    assert_sound(larder, cli, written_zeros=12 * MIB)
    assert reread(larder / "file") == contents


def test_a_hit_keeps_its_extents_while_it_is_open(tmp_path, origin, mount, cli):
    contents = put_large(origin / "file", 68 * MIB)
    script = tmp_path / "policy.lua"
    script.write_text("")
    larder = mount(origin, "ro", policy_script=script)
    larder.fetch("file")
    larder.remount()
    with opened(larder / "file") as descriptor:
        cache_small_files(origin, larder, 1)
        script.write_text(EVICT_ALL)
        cli("reload", larder.mountpoint)
        wait_for_stat(larder, "evictions", bool)
        (origin / "file").unlink()
        assert read_range(descriptor, 0, len(contents)) == contents
    wait_for_stat(larder, "cached_bytes", lambda size: size == 0)


def test_a_reader_that_outlives_the_daemon_gets_no_zeros(origin, mount, cli):
    """Under passthrough it goes on reading the copy. Otherwise its reads fail."""
    contents = put_large(origin / "file", 68 * MIB)
    put_large(origin / "other", 20 * MIB)
    larder = mount(origin, "ro", cache_size="80M", policy_name="lru")
    cli("warm", larder / "file")
    descriptor = os.open(larder / "file", os.O_RDONLY)
    larder.kill()
    cli("warm", larder.start() / "other")
    assert larder.state("file") != "cached"
    with contextlib.suppress(OSError), open(descriptor, "rb") as file:
        assert file.read() == contents


def test_growth_that_finds_no_room_gives_an_open_file_no_zeros(origin, mount, cli):
    put_large(origin / "file", 68 * MIB)
    larder = mount(origin, "ro", cache_size="72M", backing_ttl=0)
    cli("warm", larder / "file")
    with opened(larder / "file") as descriptor:
        growth = noise(8 * MIB)
        append(origin / "file", growth)
        wait_until(lambda: os.fstat(descriptor).st_size == 76 * MIB, "the growth is seen")
        assert growth.startswith(os.pread(descriptor, len(growth), 68 * MIB))


def test_a_prefetched_file_is_evicted_in_extents_once_it_is_read(tmp_path, origin, remote, mount,
                                                                 cli):
    remote.link.shape(round_trip=0.002)
    put(origin / "first", KIB)
    put_sparse(origin / "next", 68 * MIB, {0: noise(MIB), 8 * MIB: noise(MIB), 64 * MIB: b"end"})
    script = tmp_path / "policy.lua"
    script.write_text("")
    larder = mount(remote, policy_script=script, prefetch_mode="markov")
    for name in ["first", "next"] * 3:
        larder.fetch(name)
    wait_until_idle(larder)
    cli("evict", larder / "next")
    larder.fetch("first")
    larder.wait_cached("next")
    wait_until_idle(larder)
    larder.fetch("next")
    wait_for_stat(larder, "prefetch_used", bool)
    script.write_text(EVICT_ALL)
    cli("reload", larder.mountpoint)
    wait_for_stat(larder, "cached_bytes", lambda size: size == 0)
    assert larder.stats()["evictions"] == 1 + 3


def test_the_history_has_extents_that_the_simulator_can_replay(tmp_path, origin, mount, cli):
    put_large(origin / "file", 64 * MIB)
    larder = mount(cache_size="32M")
    for _ in range(3):
        read_part(larder, "file", 56 * MIB, 64 * MIB)
    trace = cli("trace", larder.mountpoint).stdout
    rows = list(csv.DictReader(trace.splitlines()))
    first = 2**62 + (larder / "file").stat().st_ino * 2**24
    assert [(int(row["id"]) - first, row["hit"]) for row in rows] == \
        [(14, "0"), (15, "0"), (14, "1"), (15, "1"), (14, "1"), (15, "1")]
    assert {int(row["size"]) for row in rows[1:]} == {EXTENT}
    assert larder.stats()["misses"] == 3

    (tmp_path / "trace.csv").write_text(trace)
    result = cli("sim", tmp_path / "trace.csv", "--policy", "lru", "--size", "32M", "--json")
    assert '"misses":2' in result.stdout.replace(" ", "")


def test_a_kill_keeps_the_extents_of_an_open_file_and_leaks_nothing(origin, mount, cli):
    contents = put_large(origin / "file", 64 * MIB)
    larder = mount(cache_size="32M")
    descriptor = os.open(larder / "file", os.O_RDONLY)
    read_range(descriptor, 56 * MIB, 64 * MIB)
    larder.kill()
    with contextlib.suppress(OSError):
        os.close(descriptor)
    [copy] = copies(larder)
    write_at(copy, 20 * MIB, noise(3 * MIB))  # as if it had been fetched but not yet recorded

    assert_part_is_cached(larder.start(), "file", contents, 56 * MIB, 64 * MIB)
    assert_sound(larder, cli)


def test_a_kill_during_writes_forgets_the_extents(origin, mount, cli):
    contents = put_large(origin / "file", 64 * MIB)
    larder = mount(cache_size="32M", backing_ttl="forever")
    read_part(larder, "file", 0, 8 * MIB)
    descriptor = os.open(larder / "file", os.O_WRONLY)
    os.pwrite(descriptor, b"acknowledged", 5 * MIB)
    larder.kill()
    with contextlib.suppress(OSError):
        os.close(descriptor)
    assert reread(larder.start() / "file") == patched(contents, 5 * MIB, b"acknowledged")
    assert_sound(larder, cli)


@pytest.mark.memory
@pytest.mark.parametrize("option", ["rw", "ro"])
def test_a_punch_that_outlived_its_record_is_not_served(origin, mount, cli, option):
    """After a power cut the database may be older than the copy's file."""
    contents = put_large(origin / "file", 68 * MIB)
    larder = mount(origin, option)
    larder.fetch("file")
    larder.remount()
    larder.kill()
    with opened(copies(larder)[0], os.O_WRONLY) as descriptor:
        fallocate(descriptor, FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE, 3 * EXTENT, EXTENT)
    cli("check", larder.cache_dir, status=1)
    assert reread(larder.start() / "file") == contents
    assert fetched(larder) == EXTENT
    assert_sound(larder, cli)


@pytest.mark.parametrize("idle_mounts", [0, 2])
def test_a_partial_file_is_verified_an_extent_at_a_time(origin, mount, cli, idle_mounts):
    contents = put_large(origin / "file", 64 * MIB)
    larder = mount(cache_size="32M")
    read_part(larder, "file", 48 * MIB, 64 * MIB)
    larder.remount()
    larder.kill()
    for offset in (49 * MIB, 53 * MIB):
        write_at(copies(larder)[0], offset, bytes(100))

    larder.start()
    for _ in range(idle_mounts):
        assert_part_is_cached(larder, "file", contents, 56 * MIB, 64 * MIB)
        larder.remount()
    assert_part_is_cached(larder, "file", contents, 56 * MIB, 64 * MIB)
    assert larder.stats()["cached_bytes"] == 16 * MIB
    write_at(larder / "file", 49 * MIB + 8 * KIB, b"in the torn chunk")
    contents = patched(contents, 49 * MIB + 8 * KIB, b"in the torn chunk")
    assert read_part(larder, "file", 48 * MIB, 64 * MIB) == contents[48 * MIB:]
    assert_sound(larder, cli)


def test_a_power_cut_after_evictions(tmp_path, origin, mount, cli):
    contents = put_large(origin / "file", 64 * MIB)
    disk = disks.LoopDisk(tmp_path / "disk")
    larder = mount(cache_dir=disk.path / "cache", cache_size="32M", policy_name="lru")
    read_part(larder, "file", 0, 16 * MIB)
    larder.remount()
    cache_small_files(origin, larder, 20, MIB)
    wait_for_stat(larder, "evictions", bool)
    with opened(min(copies(larder), key=lambda path: -path.stat().st_size)) as descriptor:
        os.fsync(descriptor)
    disk.cut_power()
    larder.kill()
    disk.restore_power()
    assert reread(larder.start() / "file") == contents


@pytest.mark.parametrize("option", ["rw", "ro"])
def test_bytes_in_a_hole_of_the_copy_are_caught(origin, mount, option):
    put_sparse(origin / "file", 8 * MIB, {0: b"start"})
    larder = mount(origin, option)
    contents = larder.fetch("file")
    larder.remount()
    larder.kill()
    write_at(copies(larder)[0], 5 * MIB, b"left by a punch that was lost")
    assert reread(larder.start() / "file") == contents


def test_an_outside_change_drops_all_extents(origin, backing, mount, cli):
    put_large(origin / "file", 64 * MIB)
    larder = mount(backing, cache_size="32M", backing_ttl=0)
    read_part(larder, "file", 56 * MIB, 64 * MIB)
    larder.remount()
    write_at(origin / "file", 57 * MIB, b"changed")
    assert read_at(larder / "file", 57 * MIB, 7) == b"changed"
    wait_for_stat(larder, "cached_bytes", lambda size: size <= EXTENT)
    assert_sound(larder, cli)


def test_a_write_to_a_partial_file_keeps_its_extents(origin, backing, mount, cli):
    contents = put_large(origin / "file", 64 * MIB)
    larder = mount(backing, cache_size="32M")
    read_part(larder, "file", 56 * MIB, 64 * MIB)
    patch = noise(2 * MIB)
    write_at(larder / "file", 55 * MIB + 5, patch)
    os.truncate(larder / "file", 62 * MIB)
    contents = patched(contents, 55 * MIB + 5, patch)[:62 * MIB]
    assert_sound(larder, cli)
    assert_part_is_cached(larder, "file", contents, 56 * MIB, 62 * MIB)
    assert reread(larder / "file") == contents


def test_pins_keep_all_extents_until_they_end(tmp_path, origin, mount, cli):
    contents = put_large(origin / "file", 68 * MIB)
    (tmp_path / "policy.lua").write_text(EVICT_ALL)
    larder = mount(cache_size="80M", policy_script=tmp_path / "policy.lua")
    cli("pin", larder / "file")
    larder.remount()
    put(origin / "other", MIB)
    reread(larder / "other")
    wait_for_stat(larder, "evictions", bool)
    assert_hit(larder, "file", contents)
    cli("unpin", larder / "file")
    wait_for_stat(larder, "cached_bytes", lambda size: size == 0)
    assert larder.stats()["evictions"] == 1 + 17


def test_evict_and_warm_of_a_file_larger_than_the_cache(origin, mount, cli):
    put_large(origin / "file", 64 * MIB)
    larder = mount(cache_size="32M", policy_name="lru")
    small = cache_small_files(origin, larder, 16, MIB)
    assert "no room" in cli("warm", larder / "file", status=1).stderr
    cli("pin", larder / "file", status=1)
    assert cached_among(larder, small) == small
    cli("evict", larder / "file")
    assert larder.state("file") == "absent"
    assert_sound(larder, cli)
    assert larder.stats()["cached_bytes"] == 16 * MIB


@pytest.mark.parametrize("cache_size", ["32M", "320M"])
@pytest.mark.parametrize("how", ["cat", "warm"])
def test_a_sparse_image_takes_the_space_of_its_data(origin, mount, cli, how, cache_size):
    pieces = {number * 18 * MIB: noise(64 * KIB) for number in range(1, 17)}
    put_sparse(origin / "image", 300 * MIB, pieces)
    larder = mount(origin, "ro", cache_size=cache_size, policy_name="lru", prefetch_mode="off")
    small = cache_small_files(origin, larder, 20, MIB)
    if how == "warm":
        cli("warm", larder / "image")
    else:
        subprocess.run(["cat", larder / "image"], stdout=subprocess.DEVNULL, check=True)
    larder.wait_cached("image")
    assert_sound(larder, cli)
    assert cached_among(larder, small) == small
    assert larder.stats()["cached_bytes"] == 21 * MIB
    subprocess.run(["cmp", larder / "image", origin / "image"], check=True)
    assert fetched(larder) == 0

    cli("pin", larder / "image")
    assert larder.stats()["pinned_bytes"] == MIB


def test_zeros_that_are_written_take_no_space(origin, larder, cli):
    contents = bytes(5 * MIB) + noise(MIB) + bytes(6 * MIB)
    (larder / "file").write_bytes(contents)
    (larder / "zeroed").write_bytes(noise(3 * MIB))
    write_at(larder / "zeroed", 0, bytes(3 * MIB))
    assert_sound(larder, cli, written_zeros=4 * KIB)
    assert MIB < larder.stats()["cached_bytes"] <= MIB + 64 * KIB
    assert_hit(larder, "file", contents)
    assert_hit(larder, "zeroed", bytes(3 * MIB))


def test_a_terabyte_costs_what_is_read_of_it(origin, mount):
    marks = {offset: noise(4 * KIB) for offset in (0, TIB // 2, TIB - 4 * KIB)}
    put_sparse(origin / "file", TIB, marks)
    larder = mount(cache_size="32M")
    for offset, mark in marks.items():
        before = logged(larder)
        assert read_part(larder, "file", offset, offset + 4 * KIB) == mark
        assert logged(larder) - before < 4 * KIB
    larder.remount()
    for offset, mark in marks.items():
        assert read_at(larder / "file", offset, 4 * KIB) == mark
    assert fetched(larder) == 0
    assert larder.stats()["cached_bytes"] < MIB


def test_warming_a_terabyte_fetches_only_its_data(origin, mount, cli):
    pieces = {0: noise(12 * MIB), TIB // 2 - 5: b"middle"}
    put_sparse(origin / "file", TIB, pieces)
    larder = mount(origin, "ro", cache_size="32M")
    assert "not all of them are cached" not in cli("warm", larder / "file").stderr
    assert fetched(larder) < 13 * MIB
    larder.remount()
    larder.kill()
    assert larder.start().state("file") == "cached"
    for offset, contents in pieces.items():
        assert read_at(larder / "file", offset, len(contents) + 1) == contents + b"\0"
    assert read_at(larder / "file", TIB - 3, KIB) == bytes(3)
    assert fetched(larder) == 0


def test_a_terabyte_of_nothing_takes_one_block(origin, mount, cli):
    larder = mount(cache_size="32M", cache_verify="always")
    (larder / "file").touch()
    os.truncate(larder / "file", TIB)
    assert_sound(larder, cli, written_zeros=4 * KIB)
    before = logged(larder)
    assert read_at(larder / "file", TIB // 2, KIB) == bytes(KIB)
    assert logged(larder) - before < 4 * KIB
    assert (larder.state("file"), fetched(larder)) == ("cached", 0)


def test_a_deleted_file_that_is_open_displaces_nothing(origin, mount):
    contents = put_large(origin / "file", 64 * MIB)
    larder = mount(cache_size="32M", policy_name="lru")
    small = cache_small_files(origin, larder, 24, MIB)
    with opened(larder / "file", os.O_RDONLY | os.O_DIRECT) as descriptor:
        (larder / "file").unlink()
        for _ in range(3):
            assert read_range(descriptor, 0, 24 * MIB) == contents[:24 * MIB]
        assert cached_among(larder, small) == small


def test_a_cache_that_cannot_punch_holes_drops_the_whole_copy(tmp_path, origin, mount):
    (tmp_path / "ramfs").mkdir()
    subprocess.run(["mount", "-t", "ramfs", "ramfs", tmp_path / "ramfs"], check=True)
    contents = put_large(origin / "file", 64 * MIB)
    larder = mount(cache_dir=tmp_path / "ramfs/cache", cache_size="32M", policy_name="lru")
    read_part(larder, "file", 48 * MIB, 64 * MIB)
    larder.remount()
    assert_part_is_cached(larder, "file", contents, 48 * MIB, 64 * MIB)
    with opened(larder / "file") as descriptor:
        small = cache_small_files(origin, larder, 20, MIB)
        wait_until(lambda: disk_usage(larder) == 20 * MIB, "the large file has gone")
        assert cached_among(larder, small) == small
        assert read_range(descriptor, 0, len(contents)) == contents
    assert "failed" not in larder.log()


@pytest.mark.parametrize("limit", ["ext4", "ulimit"])
def test_what_lies_past_the_longest_possible_copy_is_not_cached(tmp_path, origin, mount, limit):
    """A file on ext4 ends at 16 TiB."""
    disks.tmpfs(origin)
    near, far = noise(MIB), noise(MIB)
    put_sparse(origin / "file", 20 * TIB, {8 * MIB: near, 17 * TIB: far})
    directory = disks.LoopDisk(tmp_path / "disk").path if limit == "ext4" else tmp_path
    larder = mount(cache_dir=directory / "cache", cache_size="32M", start=False)
    larder.wrapper = ["prlimit", f"--fsize={64 * MIB}"] if limit == "ulimit" else []
    larder.start()
    for _ in range(2):
        assert read_part(larder, "file", 8 * MIB, 9 * MIB) == near
        assert read_part(larder, "file", 17 * TIB, 17 * TIB + MIB) == far
        larder.kill()
        larder.start()
    assert read_at(larder / "file", 8 * MIB, 4 * KIB) == near[:4 * KIB]
    assert fetched(larder) == 0
    assert "failed" not in larder.log()
