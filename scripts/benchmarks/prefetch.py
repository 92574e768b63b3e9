"""Small cold files, with and without prefetching. Every trial has new mounts and an empty cache."""

import contextlib
import functools
import random
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Callable, Iterator, Sequence

from .contenders import KIB, MIB, RCLONES, Contender, contender, make_files
from .row import Row, Sample, Target, Trials, ratio

SIZE = 64 * KIB

# Each reader's files: for the pass that is not timed, and for the one that is.
Passes = tuple[list[list[str]], list[list[str]]]


def read_all(subject: Contender, readers: Sequence[Sequence[str]]) -> None:
    def read(names: Sequence[str]) -> None:
        for name in names:
            (subject.root / name).read_bytes()

    with ThreadPoolExecutor(max(len(readers), 1)) as pool:
        list(pool.map(read, readers))


def timed(subject: Contender, work: Callable[[], object]) -> Sample:
    assert subject.link
    before, start = subject.link.bytes_down, time.monotonic()
    work()
    seconds = time.monotonic() - start
    subject.settle()
    return {"s": seconds, "MiB fetched": (subject.link.bytes_down - before) / MIB}


def replay(readers: int, names: list[str], rng: random.Random) -> Passes:
    rng.shuffle(names)
    orders = [names[reader::readers] for reader in range(readers)]
    return orders, orders


def patterns(names: list[str], rng: random.Random) -> Passes:
    rng.shuffle(names)
    return [], [[name for _ in range(500) for name in names[8 * rng.randrange(100):][:8]]]


def uniform(names: list[str], rng: random.Random) -> Passes:
    return [], [rng.choices(names, k=2 * len(names))]


def shuffled(names: list[str], rng: random.Random) -> Passes:
    return [], [rng.sample(names, len(names))]


@dataclass(frozen=True)
class AgainstOff:
    count: int
    plan: Callable[[list[str], random.Random], Passes]
    cache_share: float = 1 / 3

    def trial(self, mode: str, origin: Path, passes: Passes) -> Sample:
        options = [f"prefetch.mode={mode}", "policy.name=lru",
                   f"cache.size={int(self.count * SIZE * self.cache_share)}"]
        with contender("larder", origin, options) as subject:
            subject.slow_down()
            read_all(subject, passes[0])
            subject.settle()
            return timed(subject, functools.partial(read_all, subject, passes[1]))

    @contextlib.contextmanager
    def __call__(self, scratch: Path) -> Iterator[Trials]:
        origin = scratch / "origin"
        passes = self.plan(make_files(origin, self.count, SIZE), random.Random(1))
        yield {mode: functools.partial(self.trial, mode, origin, passes)
               for mode in ("off", "auto")}


def in_name_order(subject: Contender, names: Sequence[str]) -> None:
    read_all(subject, [sorted(names)])


def archive(subject: Contender, names: Sequence[str]) -> None:
    """Through a pipe, since tar reads no file for /dev/null."""
    subprocess.run(["tar", "-c", "-C", subject.root, "."], stdout=subprocess.PIPE, check=True)


@dataclass(frozen=True)
class FirstPass:
    directories: int
    count: int
    work: Callable[[Contender, Sequence[str]], None]

    def trial(self, name: str, origin: Path, names: Sequence[str]) -> Sample:
        with contender(name, origin) as subject:
            subject.slow_down()
            return timed(subject, functools.partial(self.work, subject, names))

    @contextlib.contextmanager
    def __call__(self, scratch: Path) -> Iterator[Trials]:
        origin = scratch / "origin"
        origin.mkdir()
        names = [f"{number}/{name}" for number in range(self.directories)
                 for name in make_files(origin / str(number), self.count, SIZE)]
        yield {name: functools.partial(self.trial, name, origin, names)
               for name in (*RCLONES, "larder")}


def faster_than_off(at_least: float) -> list[Target]:
    return [Target("× faster than off", ratio("s", "off", "auto"), at_least=at_least)]


FASTER_THAN_RCLONE = [Target(f"× faster than {name}", ratio("s", name, "larder"), at_least=5)
                      for name in RCLONES]

ROWS = [
    Row("ahead-replay", "600 files of 64 KiB in a random order, the second time; lru holds a third",
        AgainstOff(600, functools.partial(replay, 1)), faster_than_off(6)),
    Row("ahead-readers", "the same files among four such readers",
        AgainstOff(600, functools.partial(replay, 4)), faster_than_off(2)),
    Row("ahead-patterns", "500 draws from 100 patterns of 8 files, learning included",
        AgainstOff(800, patterns), faster_than_off(2)),
    Row("ahead-random", "800 uniformly random reads among 400 files", AgainstOff(400, uniform),
        [Target("× the time of off", ratio("s", "auto", "off"), at_most=1.05),
         Target("× its bytes", ratio("MiB fetched", "auto", "off"), at_most=1.1)]),
    Row("ahead-sweep", "a first, shuffled pass over 600 files that fit",
        AgainstOff(600, shuffled, cache_share=2), faster_than_off(2)),
    Row("ahead-names", "a first pass over 400 files in name order",
        FirstPass(1, 400, in_name_order), FASTER_THAN_RCLONE),
    Row("ahead-tar", "tar c of 20 directories of 20 files",
        FirstPass(20, 20, archive), FASTER_THAN_RCLONE),
]
