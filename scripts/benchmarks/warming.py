"""Loading a data set ahead of time."""

import contextlib
import functools
import subprocess
import time
from pathlib import Path
from typing import Iterator, Sequence

from rig import build

from .contenders import KIB, contender, make_files
from .row import Row, Sample, Target, Trials, ratio

COUNT = 2000


def trial(name: str, origin: Path, names: Sequence[str]) -> Sample:
    with contender(name, origin) as subject:
        subject.slow_down()
        command: list[str | Path] = ["cat", *names]
        if subject.larder:
            command = [build.LARDER, "warm", "."]
        start = time.monotonic()
        subprocess.run(command, cwd=subject.root, stdout=subprocess.DEVNULL, check=True)
        seconds = time.monotonic() - start
        if subject.larder and subject.larder.stats()["cached_files"] != len(names):
            raise RuntimeError("larder warm left files out")
        return {"s": seconds}


@contextlib.contextmanager
def prepare(scratch: Path) -> Iterator[Trials]:
    origin = scratch / "origin"
    names = make_files(origin, COUNT, 64 * KIB)
    yield {name: functools.partial(trial, name, origin, names) for name in ("sshfs", "larder")}


ROWS = [
    Row("warming", "larder warm of 2,000 files of 64 KiB, and cat of them from sshfs, at 10 ms",
        prepare,
        [Target("× as fast as cat", ratio("s", "sshfs", "larder"), at_least=8)]),
]
