"""Clean-up between the watermarks, the policies, and the hard limits."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from rig.wait import wait_until
from support import disks
from support.cache import assert_hit, cached_among, copies, disk_usage, wait_for_stat
from support.files import KIB, MIB, append, noise, opened, put, reread

pytestmark = pytest.mark.core

UNIT = 100 * KIB  # a whole number of blocks


def put_units(origin, **sizes):
    for name, units in sizes.items():
        put(origin / name, units * UNIT)


def mount_units(mount, capacity, high, low, **settings):
    """The watermarks lie half a unit above `high` and `low`, so no file lands exactly on one."""
    return mount(cache_size=capacity * UNIT, prefetch_mode="off",
                 cache_high_watermark=f"{100 * (high + 0.5) / capacity:g}%",
                 cache_low_watermark=f"{100 * (low + 0.5) / capacity:g}%", **settings)


def request(larder, names):
    for name in names:
        larder.fetch(name)


def wait_for_cleanup(larder, low):
    wait_for_stat(larder, "cleanups", lambda count: count > 0)
    wait_for_stat(larder, "cached_bytes", lambda size: size <= low * UNIT)


@pytest.mark.parametrize("policy", ["lvct", "arc"])
def test_clean_up_runs_from_the_high_watermark_to_the_low(origin, mount, policy):
    names = [f"file{number}" for number in range(17)]
    put_units(origin, **dict.fromkeys(names, 1))
    larder = mount_units(mount, 20, high=16, low=10, policy_name=policy)
    request(larder, names[:16])
    assert (larder.stats()["evictions"], larder.stats()["cleanups"]) == (0, 0)

    request(larder, names[16:])
    wait_for_cleanup(larder, 10)
    stats = larder.stats()
    assert (stats["evictions"], stats["cleanups"], stats["cached_files"]) == (7, 1, 10)
    assert cached_among(larder, names) == names[7:]
    wait_until(lambda: len(copies(larder)) == 10, "the evicted copies are deleted")
    assert (larder / names[0]).read_bytes() == (origin / names[0]).read_bytes()


def test_lvct_evicts_a_large_file_before_an_older_small_one(origin, mount):
    put_units(origin, small=1, large=8, a=2, b=2, last=4)
    larder = mount_units(mount, 20, high=16, low=12, policy_name="lvct")
    request(larder, ["small", "large", "a", "b", "last"])
    wait_for_cleanup(larder, 12)
    assert cached_among(larder, sorted(os.listdir(origin))) == ["a", "b", "last", "small"]


def test_lvct_counts_repeated_requests_as_time(origin, mount):
    """Without the repeats, old scores 2 × 11 and large 6 × 5. With them, 2 × 31 and 6 × 5."""
    put_units(origin, old=2, busy=1, large=6, last=4)
    larder = mount_units(mount, 20, high=12, low=11, policy_name="lvct")
    request(larder, ["old", *["busy"] * 20, "large", "busy", "last"])
    wait_for_cleanup(larder, 11)
    assert cached_among(larder, sorted(os.listdir(origin))) == ["busy", "large", "last"]


def test_arc_keeps_files_read_twice_through_a_scan(origin, mount):
    hot = [f"hot{number}" for number in range(5)]
    scan = [f"scan{number}" for number in range(60)]
    put_units(origin, **dict.fromkeys(hot + scan, 1))
    larder = mount_units(mount, 20, high=16, low=14, policy_name="arc")
    request(larder, hot + hot + scan)
    assert larder.stats()["evictions"] >= 45
    assert cached_among(larder, hot) == hot


@pytest.mark.parametrize("policy", ["lvct", "arc"])
def test_a_remount_keeps_the_eviction_order(origin, mount, policy):
    names = [f"file{number}" for number in range(9)]
    put_units(origin, **dict.fromkeys(names, 1))
    larder = mount_units(mount, 10, high=8, low=5, policy_name=policy)
    favourites = [names[number] for number in (0, 3, 5, 6)]
    request(larder, names[:8] + favourites)
    larder.remount()
    request(larder, names[8:])
    wait_for_cleanup(larder, 5)
    assert cached_among(larder, names) == favourites + names[8:]


def test_the_size_is_never_exceeded(origin, mount):
    files = {f"file{number}": put(origin / f"file{number}", (1 + number % 5) * 500 * KIB)
             for number in range(40)}
    larder = mount(cache_size="8M")

    def use(name):
        assert reread(larder / name) == files[name]
        (larder / f"{name}.copy").write_bytes(files[name])

    peak = 0
    with ThreadPoolExecutor(8) as pool:
        jobs = [pool.submit(use, name) for name in files]
        while not all(job.done() for job in jobs):
            peak = max(peak, disk_usage(larder), larder.stats()["cached_bytes"])
    for job in jobs:
        job.result()
    assert 0 < peak <= 8 * MIB


def test_tiny_files_count_as_whole_blocks(origin, mount):
    larder = mount(cache_size="1M")
    for number in range(600):
        put(origin / str(number), b"x")
        assert (larder / str(number)).read_bytes() == b"x"
    assert MIB / 2 < disk_usage(larder) <= MIB


def test_open_files_do_not_push_the_cache_past_its_size(origin, mount, cleanup):
    larder = mount(cache_size="4M")
    for number in range(12):
        contents = put(origin / str(number), MIB)
        descriptor = cleanup.enter_context(opened(larder / str(number)))
        assert os.read(descriptor, MIB) == contents
        (larder / str(number)).unlink()
        assert max(disk_usage(larder), larder.stats()["cached_bytes"]) <= 4 * MIB


def test_a_file_may_outgrow_the_cache(origin, mount):
    larder = mount(cache_size="4M")
    contents = noise(10 * MIB)
    for offset in range(0, len(contents), MIB):
        append(larder / "file", contents[offset:offset + MIB])
        assert disk_usage(larder) <= 4 * MIB
    assert reread(larder / "file") == (origin / "file").read_bytes() == contents


def test_min_free_is_left_on_the_disk(tmp_path, origin, mount):
    disk = disks.tmpfs(tmp_path / "disk", "size=64M")
    larder = mount(cache_dir=disk / "cache", cache_size="60M", cache_min_free="40M")
    for number in range(40):
        contents = put(origin / str(number), MIB)
        assert reread(larder / str(number)) == contents
        assert disk_usage(larder) <= 24 * MIB
    assert disks.free_bytes(disk) > 39 * MIB  # the database may have grown since
    assert larder.stats()["evictions"] > 0 and disk_usage(larder) > 8 * MIB


def test_a_smaller_size_applies_at_the_next_mount(origin, mount):
    larder = mount(cache_size="16M")
    for number in range(12):
        put(origin / str(number), MIB)
        larder.fetch(str(number))
    larder.settings["cache.size"] = "4M"
    larder.remount()
    wait_until(lambda: disk_usage(larder) <= 4 * MIB, "the cache has shrunk")
    assert_hit(larder, "11", (origin / "11").read_bytes())


def test_deleting_a_file_frees_its_space(origin, larder):
    put(origin / "file", MIB)
    larder.fetch("file")
    (larder / "file").unlink()
    wait_until(lambda: not copies(larder), "the copy is deleted")
    wait_for_stat(larder, "cached_bytes", lambda size: size == 0)
    assert larder.stats()["evictions"] == 0
