"""The recorded accesses, the curve, and that a mount decides as the simulator does."""

import csv
import json
import os
import random

import pytest

from support.cache import cached_among, wait_until_idle
from support.files import KIB, put


def xattr(path, name):
    return json.loads(os.getxattr(path, f"user.larder.{name}"))


def trace_of(cli, larder):
    return list(csv.DictReader(cli("trace", larder.mountpoint).stdout.splitlines()))


@pytest.mark.core
def test_every_access_is_recorded_across_remounts(cli, origin, larder):
    put(origin / "often", 1000)
    put(origin / "once", 5000)
    larder.fetch("once")
    larder.fetch("often")
    for _ in range(2):
        for _ in range(700):
            (larder / "often").read_bytes()
        larder.remount()
    (larder / "often").read_bytes()

    assert [xattr(larder / name, "accesses") for name in ("once", "often")] == [1, 1402]
    rows = trace_of(cli, larder)
    once, often = (str((larder / name).stat().st_ino) for name in ("once", "often"))
    assert [(row["id"], row["size"], row["hit"]) for row in rows] == \
        [(once, "5000", "0"), (often, "1000", "0")] + [(often, "1000", "1")] * 1401
    series = xattr(larder.mountpoint, "series")
    assert [sum(interval[field] for interval in series)
            for field in ("hits", "misses", "bytes", "missed_bytes")] == [1401, 2, 1407000, 6000]
    assert series[0]["start"] <= float(rows[0]["time"]) < series[0]["end"]


@pytest.mark.parametrize("size, least, most", [(0, 0, 0), (16 * KIB, 512, 16 * KIB // 8)])
def test_the_oldest_accesses_go_past_series_size(cli, origin, mount, size, least, most):
    put(origin / "first", 1)
    put(origin / "later", 2)
    larder = mount(series_size=size)
    larder.fetch("first")
    for _ in range(4000):
        (larder / "later").read_bytes()
    rows = trace_of(cli, larder)
    assert least <= len(rows) <= most
    assert all(row["size"] == "2" for row in rows)


def test_the_curve_shows_a_loop_and_lasts_across_remounts(origin, larder):
    for number in range(50):
        put(origin / str(number), 16 * KIB)
    for number in [*range(50)] * 10:
        (larder / str(number)).read_bytes()
    curve = xattr(larder.mountpoint, "mrc")
    assert curve["requests"] == 500
    assert all(point["miss_ratio"] > 0.95 for point in curve["points"]
               if point["size_bytes"] < 45 * 16 * KIB)
    assert curve["points"][-1]["miss_ratio"] < 0.15
    larder.remount()
    assert xattr(larder.mountpoint, "mrc") == curve


@pytest.mark.parametrize("policy", ["lru", "lvct", "arc", "s3fifo", "gdsf"])
def test_a_mount_and_the_simulator_evict_the_same_files(cli, tmp_path, origin, mount, policy):
    """Each request that hits in one hits in the other, and the same files are left."""
    rng = random.Random(3)
    names = [str(number) for number in range(40)]
    for name in names:
        put(origin / name, 4 * KIB * rng.randint(1, 16))
    settings = {"cache_high_watermark": "100%", "cache_low_watermark": "100%"}
    larder = mount(cache_size="400K", policy_name=policy, prefetch_mode="off", **settings)
    for name in rng.choices(names, [1 / rank for rank in range(1, 41)], k=200):
        larder.fetch(name)
        wait_until_idle(larder)
    left = cached_among(larder, names)
    header, *rows = cli("trace", larder.mountpoint).stdout.splitlines()

    def simulated_misses(lines):
        (tmp_path / "trace.csv").write_text("\n".join([header, *lines]))
        flags = [f"--set={key.replace('_', '.', 1)}={value}" for key, value in settings.items()]
        result = cli("sim", tmp_path / "trace.csv", "--policy", policy, "--size", "400K", "--json",
                     *flags)
        return json.loads(result.stdout)[0]["misses"]

    for count in range(25, len(rows) + 1, 25):
        assert simulated_misses(rows[:count]) == sum(row.endswith(",0") for row in rows[:count])
    assert larder.stats()["evictions"] > 20

    def is_left(name):
        status = (larder / name).stat()
        probe = f"{rows[-1].split(',')[0]},{status.st_ino},{status.st_size},1,1,0"
        return simulated_misses([*rows, probe]) == larder.stats()["misses"]

    assert [name for name in names if is_left(name)] == left
