"""Whether `larder advise` comes true: resize a mount as advised, and do the same work again."""

import contextlib
import functools
import os
import random
from pathlib import Path
from typing import Iterator, Sequence

from rig.larder import Larder
from rig.sshfs import Sshfs

from .contenders import BANDWIDTH, KIB, MIB
from .row import Medians, Row, Sample, Target, Trials
from .simulator import each, larder

FILES, OPENS = 400, 4800
FIRST_SIZE = 2 * MIB
ROUND_TRIP = 0.001
WANTED = "70%"


def workloads() -> dict[str, list[int]]:
    draw = random.Random(1)
    return {
        "zipf": [int(FILES ** draw.random()) for _ in range(OPENS)],
        "uniform": [draw.randrange(FILES) for _ in range(OPENS)],
        "loop": [number % FILES for number in range(OPENS)],
        "drift": [(number // 15 + draw.randrange(120)) % FILES for number in range(OPENS)],
    }


def work(mount: Larder, numbers: Sequence[int]) -> float:
    before = mount.stats()["hits"]
    for number in numbers:
        (mount / str(number)).read_bytes()
    return float(mount.stats()["hits"] - before) / len(numbers)


@contextlib.contextmanager
def resized(prefetching: str, local: bool, scratch: Path) -> Iterator[Trials]:
    origin, config = scratch / "origin", scratch / "larder.conf"
    origin.mkdir()
    draw = random.Random(2)
    for number in range(FILES):
        (origin / str(number)).write_bytes(bytes(draw.randrange(KIB, 64 * KIB)))
        os.utime(origin / str(number), (1e9, 1e9))  # over sshfs, a new file is fetched twice

    def measure(name: str) -> Sample:
        numbers = workloads()[name]
        mount = Larder(backing, scratch / name, scratch / f"{name}-cache",
                       {"prefetch.mode": prefetching})
        mount.config = config
        config.write_text(f"cache.size = {FIRST_SIZE}\n")
        with mount:
            work(mount, numbers)
            advice = larder("advise", "--hit-ratio", WANTED, mount.mountpoint)["for_hit_ratio"]
            config.write_text(f"cache.size = {advice['size_bytes']}\n")
            mount.reload()
            return {"% foreseen": 100 * advice["rerun_hit_ratio"],
                    "% on the rerun": 100 * work(mount, numbers)}

    with contextlib.ExitStack() as stack:
        backing = origin
        if not local:
            remote = stack.enter_context(Sshfs(origin, scratch / "sshfs"))
            remote.link.shape(ROUND_TRIP, BANDWIDTH)
            backing = remote.mountpoint
        yield each(measure, workloads())


def worst_error(medians: Medians) -> float:
    return max(abs(sample["% on the rerun"] - sample["% foreseen"]) for sample in medians.values())


ROWS = [
    Row(name, f"a mount of {'a local disk' if local else 'sshfs'} resized for {WANTED} hits, "
        f"with prefetch.mode={mode}",
        functools.partial(resized, mode, local),
        [Target("points off, at worst", worst_error, at_most=2)], repeats=1)
    for name, mode, local in [("advice", "off", False), ("advice-prefetch", "auto", False),
                              ("advice-local", "auto", True)]
]
