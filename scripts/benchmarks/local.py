"""What larder adds in front of a local directory, where no link hides its own cost."""

import contextlib
import functools
import itertools
import os
import subprocess
import time
from pathlib import Path
from typing import Iterator

from rig import build
from rig.daemon import Command, Daemon
from rig.larder import Larder

from .contenders import KIB, Contender
from .crowd import LONG_TTL, checked_du, du, make_crowd, remove_together, wait_idle
from .row import Row, Sample, Target, Trials, ratio

FILES = 100_000
LINE = 80  # bytes, as in tests/tools/timeio.c


class Bindfs(Daemon):
    """Without xattrs, it gets a single request for each write."""

    def __init__(self, backing: Path, mountpoint: Path) -> None:
        super().__init__(mountpoint)
        self.backing = backing

    def command(self) -> Command:
        return ["bindfs", "-f", "--xattr-none", self.backing, self.mountpoint]


def seconds_for(*command: str | Path) -> float:
    start = time.perf_counter()
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - start


def warm(mount: Larder) -> float:
    seconds = seconds_for(build.LARDER, "warm", mount.mountpoint)
    if mount.stats()["cached_files"] != FILES:
        raise RuntimeError("larder warm left files out")
    return seconds


@contextlib.contextmanager
def appending(scratch: Path) -> Iterator[Trials]:
    def trial(root: Path) -> Sample:
        appends, seconds = Contender(root).time("append", [name := f"log{next(numbers)}"])
        if (origin / name).stat().st_size != appends * LINE:
            raise RuntimeError(f"appends through {root} were lost")
        return {"µs": seconds / appends * 1e6}

    numbers = itertools.count()
    origin = scratch / "origin"
    origin.mkdir()
    with (Bindfs(origin, scratch / "bindfs") as bindfs,
          Larder(origin, scratch / "mount", scratch / "cache") as larder):
        roots = {"disk": origin, "bindfs": bindfs.mountpoint, "larder": larder.mountpoint}
        yield {name: functools.partial(trial, root) for name, root in roots.items()}


@contextlib.contextmanager
def warming(scratch: Path) -> Iterator[Trials]:
    """Nothing is removed between trials, because ext4 is slow to reuse the inodes just freed."""
    def by_cp() -> Sample:
        os.sync()
        return {"files/s": FILES / seconds_for("cp", "-r", origin, next(targets))}

    def by_larder() -> Sample:
        os.sync()
        with Larder(origin, scratch / "mount", next(targets), {"backing.ttl": LONG_TTL}) as mount:
            return {"files/s": FILES / warm(mount)}

    origin = scratch / "origin"
    targets = (scratch / f"copy{number}" for number in itertools.count())
    make_crowd(origin, FILES, size=4 * KIB)
    yield {"cp": by_cp, "larder": by_larder}
    remove_together([*origin.iterdir(), *scratch.glob("copy*/dir*"), *scratch.glob("copy*/data/*")])


@contextlib.contextmanager
def first_du(scratch: Path) -> Iterator[Trials]:
    def through_larder() -> Sample:
        mount.remount()
        wait_idle(mount)
        return {"s": checked_du(mount.mountpoint, size)}

    origin = scratch / "origin"
    make_crowd(origin, FILES)
    size, _ = du(origin)
    with Larder(origin, scratch / "mount", scratch / "cache", {"backing.ttl": LONG_TTL}) as mount:
        warm(mount)
        os.sync()
        yield {"disk": lambda: {"s": checked_du(origin, size)}, "larder": through_larder}
    remove_together([*origin.iterdir(), *scratch.glob("cache/data/*")])


ROWS = [
    Row("local-append", f"an append of {LINE} bytes, written through", appending,
        [Target("× the time through bindfs", ratio("µs", "larder", "bindfs"), at_most=1.1)]),
    Row("local-warm", f"larder warm and cp -r of {FILES:,} files of 4 KiB", warming,
        [Target("× the speed of cp", ratio("files/s", "larder", "cp"), at_least=0.75)], repeats=3),
    Row("local-du", f"the first du of a mount with {FILES:,} cached files", first_du,
        [Target("× the disk's time", ratio("s", "larder", "disk"), at_most=10)]),
]
