"""user.larder.fans, and the policy `fan` in a mount."""

import json
import os
import time

import pytest

from rig.wait import wait_until
from support.cache import cached_among
from support.files import KIB, put

pytestmark = pytest.mark.core

SETS = [[f"{letter}{number}" for number in range(12)] for letter in "abc"]


def fans(larder):
    return json.loads(os.getxattr(larder.mountpoint, "user.larder.fans"))


@pytest.mark.parametrize("policy, kept", [("fan", SETS[2]), ("lru", sum(SETS, []))])
def test_fans_are_shown_and_finished_ones_dropped(origin, mount, policy, kept):
    names = ["hot", *sum(SETS, [])]
    for name in names:
        put(origin / name, 4 * KIB)
    larder = mount(policy_name=policy, prefetch_mode="off")
    assert "user.larder.fans" in os.listxattr(larder.mountpoint)
    assert fans(larder) == []

    before = time.time()
    for files in SETS:
        for name in 4 * ["hot", *files]:
            larder.fetch(name)
    after = time.time()
    wait_until(lambda: [fan["files"] for fan in fans(larder)] == [13] * 3, "three fans show")
    times = [before, *(fan[edge] for fan in fans(larder) for edge in ("start", "end")), after]
    assert times == sorted(times)
    assert fans(larder)[-1]["bytes"] == 13 * 4 * KIB
    wait_until(lambda: cached_among(larder, names) == ["hot", *kept], "the right files are left")
    assert larder.stats()["misses"] == len(names)
