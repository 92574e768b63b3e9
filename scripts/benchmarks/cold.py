"""What has to cross the link. Every trial has new mounts and an empty cache."""

import contextlib
import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Callable, Iterator, Sequence

from .contenders import BANDWIDTH, MIB, NAMES, Contender, contender, make_files
from .row import Row, Sample, Target, Trials, ratio


def fetched(subject: Contender) -> Sample:
    """All that came over the link, protocol included, once fetching has stopped."""
    subject.settle()
    return {"MiB fetched": subject.link.bytes_down / MIB} if subject.link else {}


def read(subject: Contender, names: Sequence[str]) -> Sample:
    size, seconds = subject.time("read", names)
    return {"MB/s": size / seconds / 1e6, **fetched(subject)}


def peek(subject: Contender, names: Sequence[str]) -> Sample:
    files, seconds = subject.time("peek", names)
    return {"ms": seconds / files * 1e3, **fetched(subject)}


def write(subject: Contender, names: Sequence[str]) -> Sample:
    size, seconds = subject.time("write", ["new"])
    (subject.root / "new").unlink()
    return {"MB/s": size / seconds / 1e6}


@dataclass(frozen=True)
class Cold:
    count: int
    size: int
    measure: Callable[[Contender, Sequence[str]], Sample]

    def trial(self, name: str, origin: Path, names: Sequence[str]) -> Sample:
        with contender(name, origin) as subject:
            subject.slow_down()
            return self.measure(subject, names)

    @contextlib.contextmanager
    def __call__(self, scratch: Path) -> Iterator[Trials]:
        origin = scratch / "origin"
        names = make_files(origin, self.count, self.size)
        yield {name: functools.partial(self.trial, name, origin, names) for name in NAMES}


def share(unit: str, whole: float, what: str, **bounds: float) -> Target:
    return Target(what, lambda medians: medians["larder"][unit] / whole, **bounds)


ROWS = [
    Row("cold-large", "a 192 MiB file, on a link of 10 ms and 100 MB/s",
        Cold(1, 192 * MIB, read),
        [share("MB/s", BANDWIDTH / 1e6, "of the link", at_least=0.85),
         share("MiB fetched", 192, "× its bytes fetched", at_most=1.05)]),
    Row("cold-first", "the first 4 KiB of a 1 GiB file",
        Cold(1, 1024 * MIB, peek),
        [Target("× sshfs's time", ratio("ms", "larder", "sshfs"), at_most=1.5)]),
    Row("cold-peek", "the first 4 KiB of each of ten 64 MiB files",
        Cold(10, 64 * MIB, peek),
        [share("MiB fetched", 10 * 64, "of their bytes fetched", at_most=0.15)]),
    Row("write", "writing and closing a 192 MiB file (rclone uploads it only later)",
        Cold(0, 0, write),
        [Target("× sshfs's speed", ratio("MB/s", "larder", "sshfs"), at_least=0.9)]),
]
