"""The policy lcmp, whose files are rows in the database rather than entries in RAM."""

import json
import os
import random
import time

import pytest

from rig.wait import wait_until
from support.cache import cached_among, wait_for_stat
from support.files import KIB, put

pytestmark = pytest.mark.memory

BY_SIZE = "function value(file) return -file.size end"
PARTITIONS = "[partition some]\nmatch = *1, *2\n"


def trace(count, keys, gaps):
    draw = random.Random(1)
    now, lines = 0, ["time,key,size\n"]
    for _ in range(count):
        key = int(keys * draw.random() ** 2)
        now += draw.choice(gaps)
        lines.append(f"{now},{key},{1 + key * 7919 % 1000}\n")
    return "".join(lines)


@pytest.mark.parametrize("requests, script, config", [
    pytest.param((5000, 1000, [0, 0, 0, 1, 7, 100, 50_000]), "", "", id="many epochs"),
    pytest.param((100_000, 60_000, [0]), "", "", id="one crowded epoch"),
    pytest.param((1000, 200, [0, 0, 4]), BY_SIZE, "", id="a script"),
    pytest.param((5000, 1000, [0, 0, 4]), "", PARTITIONS, id="partitions"),
])
def test_it_evicts_exactly_as_lru_does(cli, tmp_path, requests, script, config):
    (tmp_path / "policy.lua").write_text(script)
    (tmp_path / "larder.conf").write_text(config)
    options = ["--set", f"policy.script={tmp_path}/policy.lua"] if script else []

    def misses(policy):
        return [result["misses"] for result in json.loads(
            cli("sim", "-", "--json", "--policy", policy, "--size", "2%,20%,70%", *options,
                "-c", tmp_path / "larder.conf", input=trace(*requests)).stdout)]

    assert misses("lcmp") == misses("lru")
    assert len(set(misses("lru"))) == 3


NAMES = [f"file{number}" for number in range(20)]
FAVOURITES = NAMES[1:10:2]


def epoch():
    return time.time() // 10


def kill(larder):
    larder.kill()


def change_policy(larder):
    larder.stop()
    larder.settings["policy.name"] = "arc"


@pytest.mark.parametrize("interruption", [kill, change_policy])
def test_the_order_is_in_the_database(origin, mount, interruption):
    larder = mount(policy_name="lcmp", cache_size="1M", prefetch_mode="off")
    for name in NAMES:
        put(origin / name, 20 * KIB)
    for name in NAMES + FAVOURITES:
        larder.fetch(name)
    os.getxattr(larder.mountpoint, "user.larder.mrc")  # has the engine hear of every access
    last = epoch()
    wait_until(lambda: epoch() > last, "the epoch ends")
    larder.fetch(FAVOURITES[0])
    os.getxattr(larder.mountpoint, "user.larder.mrc")

    interruption(larder)
    larder.settings["cache.size"] = "120K"
    wait_for_stat(larder.start(), "cached_files", lambda count: count == len(FAVOURITES))
    assert cached_among(larder, NAMES) == FAVOURITES
