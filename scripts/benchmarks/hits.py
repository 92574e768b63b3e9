"""A cached data set of small files, read in shuffled order as a training job does."""

import contextlib
import functools
import os
import random
import subprocess
import time
from pathlib import Path
from typing import Iterator, Mapping

from rig import build
from rig.larder import Larder
from rig.locks import LockCounter

from .cleanup import Cleaner, resize
from .contenders import KIB
from .crowd import LONG_TTL, PER_DIRECTORY, name_of, remove_together, wait_idle
from .laps import Laps, percentile_99
from .progress import progress
from .row import Row, Sample, Target, Trials, ratio
from .simulator import value

FEW, MANY = 2000, 100_000
FILE_SIZE = 4 * KIB
OPENS = 100_000  # in one trial
HOT_FILES = 1000
SHORT_TTL = 2  # seconds


class DataSet:
    def __init__(self, home: Path, count: int) -> None:
        self.home, self.count = home, count
        self.origin = home / "origin"
        self.names = [name_of(number) for number in range(count)]
        self.draw = random.Random(1)
        self.mount = Larder(self.origin, home / "mount", home / "cache", {"backing.ttl": LONG_TTL})
        self.mount.config = home / "larder.conf"
        resize(self.mount, 2 * count * FILE_SIZE)

    @contextlib.contextmanager
    def cached(self) -> Iterator[None]:
        """Mounts, warms the files, and reads each once, so that the kernel has their pages."""
        self._make_files()
        with self.mount:
            subprocess.run([build.LARDER, "warm", self.mount.mountpoint], check=True,
                           stdout=subprocess.DEVNULL)
            os.sync()
            self.read(self.mount.mountpoint, 1, 1)
            self.read(self.origin, 1, 1)
            wait_idle(self.mount)
            yield
        remove_together([*self.origin.iterdir(), *self.home.glob("cache/data/*")])

    def _make_files(self) -> None:
        yesterday = time.time() - 86400
        for number, name in enumerate(self.names):
            path = self.origin / name
            if number % PER_DIRECTORY == 0:
                progress(f"making file {number:,} of {self.count:,}")
                path.parent.mkdir(parents=True)
            path.write_bytes(self.draw.randbytes(FILE_SIZE))
            os.utime(path, (yesterday, yesterday))
        progress()

    def read(self, root: Path, threads: int, rounds: int) -> tuple[int, float]:
        """Reads the files in a new order. Returns the opens, and the seconds that they took."""
        self.draw.shuffle(self.names)
        order = self.home / "order"
        order.write_text("".join(f"{name}\n" for name in self.names))
        opens, seconds = subprocess.check_output(
            [build.TIMEHITS, order, str(threads), str(rounds)], cwd=root).split()
        return int(opens), float(seconds)

    def from_disk(self, threads: int) -> Sample:
        opens, seconds = self.read(self.origin, threads, OPENS // self.count)
        return {"µs": seconds / opens * 1e6}

    def from_larder(self, threads: int) -> Sample:
        before, spent = self.mount.stats()["hits"], self.mount.processor_time()
        opens, seconds = self.read(self.mount.mountpoint, threads, OPENS // self.count)
        if (hits := self.mount.stats()["hits"] - before) != opens:
            raise RuntimeError(f"larder counted {hits} hits for {opens} opens")
        return {"µs": seconds / opens * 1e6,
                "µs of the daemon's CPU": (self.mount.processor_time() - spent) / opens * 1e6}


@contextlib.contextmanager
def epochs(count: int, scratch: Path) -> Iterator[Trials]:
    data = DataSet(scratch, count)
    with data.cached():
        yield {f"{name}, {threads}": functools.partial(trial, threads) for threads in (1, 8)
               for name, trial in [("disk", data.from_disk), ("larder", data.from_larder)]}


@contextlib.contextmanager
def expired_epochs(scratch: Path) -> Iterator[Trials]:
    def after_the_ttl() -> Sample:
        time.sleep(SHORT_TTL)
        return data.from_larder(8)

    data = DataSet(scratch, MANY)
    data.mount.settings["backing.ttl"] = f"{SHORT_TTL}s"
    with data.cached():
        yield {"disk": functools.partial(data.from_disk, 8), "larder": after_the_ttl}


@contextlib.contextmanager
def locks(scratch: Path) -> Iterator[Trials]:
    def count(settings: Mapping[str, str]) -> Sample:
        data.mount.settings |= settings
        data.mount.remount()
        data.read(data.mount.mountpoint, 8, 2)
        counts = counter.during(lambda: data.from_larder(8))
        return {"locks a hit": counts.taken / OPENS, "of the busiest": counts.busiest / OPENS,
                "µs held": counts.seconds / OPENS * 1e6}

    data = DataSet(scratch, FEW)
    counter = LockCounter(data.mount)
    with data.cached():
        yield {"larder": lambda: count({"cache.hit_memory": "2%"}),
               "no table": lambda: count({"cache.hit_memory": "0"})}


@contextlib.contextmanager
def cleanup(scratch: Path) -> Iterator[Trials]:
    def one_cleanup() -> Sample:
        cleaner = Cleaner(data.mount)
        wait_idle(data.mount)
        with laps.cycling():
            time.sleep(2)
            rest_end = time.time()
            begin, end, _ = cleaner.run()
        return {"µs at rest": percentile_99(laps.microseconds(end=rest_end)),
                "µs in a clean-up": percentile_99(laps.microseconds(begin, end))}

    data = DataSet(scratch, MANY)
    with data.cached():
        laps = Laps(scratch, data.mount.mountpoint, data.names[:HOT_FILES] * 10)
        laps.once()  # so that the policy keeps these files
        yield {"larder": one_cleanup}


def against_disk(threads: int, at_most: float) -> Target:
    return Target(f"× the disk's time, with {threads} thread{'s' * (threads > 1)}",
                  ratio("µs", f"larder, {threads}", f"disk, {threads}"), at_most=at_most)


ROWS = [
    Row("hits-few", f"open, fstat, read and close of {FEW:,} shuffled files of 4 KiB",
        functools.partial(epochs, FEW), [against_disk(1, 4)]),
    Row("hits-many", f"open, fstat, read and close of {MANY:,} shuffled files of 4 KiB",
        functools.partial(epochs, MANY), [against_disk(1, 4), against_disk(8, 5)]),
    Row("hits-expired", f"eight threads read {MANY:,} files whose ttl has passed", expired_epochs,
        [], repeats=3),
    Row("hits-locks", "the mutexes that the workers take for a hit, with eight threads", locks,
        [Target("times a hit, the busiest mutex", value("larder", "of the busiest"),
                at_most=0.05)], repeats=1),
    Row("hits-cleanup", f"the 99th percentile of hits while a tenth of {MANY:,} files is evicted",
        cleanup,
        [Target("× that at rest",
                lambda of: of["larder"]["µs in a clean-up"] / of["larder"]["µs at rest"],
                at_most=2)], repeats=3),
]
