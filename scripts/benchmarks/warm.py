"""Reading what is already cached."""

import contextlib
import functools
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Callable, Iterator, Sequence

from .contenders import KIB, MIB, NAMES, RCLONES, Contender, contender, make_files
from .row import Row, Sample, Target, Trials, ratio


def warm_up(subject: Contender, names: Sequence[str]) -> None:
    for name in names:
        with (subject.root / name).open("rb", buffering=0) as file:
            while file.read(MIB):
                pass
        if subject.larder:
            subject.larder.wait_cached(name)
    subject.settle()
    subject.slow_down()


def drop_from_ram(subject: Contender, names: Sequence[str]) -> None:
    copies = subject.cache_dir.rglob("*") if subject.cache_dir else []
    for path in [*(subject.root / name for name in names), *filter(Path.is_file, copies)]:
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def speed_from_ram(subject: Contender, names: Sequence[str]) -> Sample:
    size, seconds = subject.time("reread", names)
    return {"MB/s": size / seconds / 1e6}


def speed_from_disk(subject: Contender, names: Sequence[str]) -> Sample:
    if subject.link and not subject.cache_dir:
        return speed_from_ram(subject, names)  # sshfs keeps nothing, so a second of it will do
    drop_from_ram(subject, names)
    size, seconds = subject.time("read", names)
    return {"MB/s": size / seconds / 1e6}


def latency(workload: str, subject: Contender, names: Sequence[str]) -> Sample:
    operations, seconds = subject.time(workload, names)
    return {"µs": seconds / operations * 1e6}


@dataclass(frozen=True)
class Warm:
    count: int
    size: int
    measure: Callable[[Contender, Sequence[str]], Sample]
    options: Sequence[str] = ()

    def trial(self, subject: Contender, names: Sequence[str]) -> Sample:
        if not (subject.larder and "ro" in self.options):
            return self.measure(subject, names)
        before = subject.larder.stats()["passthrough_opens"]
        sample = self.measure(subject, names)
        opens = subject.larder.stats()["passthrough_opens"] - before
        return {**sample, "passthrough opens": opens}

    @contextlib.contextmanager
    def __call__(self, scratch: Path) -> Iterator[Trials]:
        origin = scratch / "origin"
        names = make_files(origin, self.count, self.size)
        with contextlib.ExitStack() as stack:
            trials = {}
            for name in NAMES:
                subject = stack.enter_context(contender(name, origin, self.options))
                warm_up(subject, names)
                trials[name] = functools.partial(self.trial, subject, names)
            os.sync()
            yield trials


def speed_target(at_least: float) -> Target:
    return Target("× the disk's speed", ratio("MB/s", "larder", "disk"), at_least=at_least)


def time_target(at_most: float) -> Target:
    return Target("× the disk's time", ratio("µs", "larder", "disk"), at_most=at_most)


ROWS = [
    Row("warm-ro", "a 512 MiB file from RAM, -o ro",
        Warm(1, 512 * MIB, speed_from_ram, ["ro"]), [speed_target(0.85)]),
    Row("warm-rw", "a 512 MiB file from RAM, writable mount",
        Warm(1, 512 * MIB, speed_from_ram), [speed_target(0.65)]),
    Row("warm-disk-ro", "a 512 MiB file from the cache's disk, -o ro",
        Warm(1, 512 * MIB, speed_from_disk, ["ro"]), [speed_target(0.85)]),
    Row("warm-disk-rw", "a 512 MiB file from the cache's disk, writable mount",
        Warm(1, 512 * MIB, speed_from_disk), [speed_target(0.65)]),
    Row("warm-random", "random 4 KiB reads in a 512 MiB file",
        Warm(1, 512 * MIB, functools.partial(latency, "random")), [time_target(1.3)]),
    Row("warm-small", "open, fstat, read and close of 1,000 files of 16 KiB",
        Warm(1000, 16 * KIB, functools.partial(latency, "files")),
        [time_target(5),
         *(Target(f"× faster than {name}", ratio("µs", name, "larder"), at_least=15)
           for name in RCLONES)]),
]
