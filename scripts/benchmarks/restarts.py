"""What it costs that a mount outlives its serving process."""

import contextlib
import functools
import os
import statistics
import time
from pathlib import Path
from typing import Iterator, Sequence

from rig.larder import Larder

from .contenders import KIB, MIB, make_files
from .laps import Laps
from .row import Row, Sample, Target, Trials, ratio

# Another build's program, such as one from before a change, to compare hits with.
BASELINE = os.environ.get("LARDER_BASELINE")
OPEN_FILES = 500


def longest_wait(home: Path, mount: Larder, names: Sequence[str], how: str) -> float:
    """The seconds of the slowest hit, while `how` ("restart" or "crash") happens."""
    laps = Laps(home, mount.mountpoint, names)
    with laps.cycling():
        getattr(mount, how)()
        time.sleep(0.5)
    return max(laps.microseconds()) / 1e6


def warm_mount(scratch: Path, name: str, names: Sequence[str]) -> Larder:
    mount = Larder(scratch / "origin", scratch / name, scratch / f"{name}.cache",
                   {"backing.ttl": "1h"})
    mount.recovers = True
    if name == "baseline" and BASELINE:
        mount.binary = Path(BASELINE)
    with mount:
        for file in names:
            mount.fetch(file)
    return mount


@contextlib.contextmanager
def pauses(scratch: Path) -> Iterator[Trials]:
    def trial(how: str) -> Sample:
        return {"s": longest_wait(scratch, mount, names, how)}

    names = make_files(scratch / "origin", 2000, 4 * KIB)
    with warm_mount(scratch, "mount", names) as mount, contextlib.ExitStack() as held:
        for name in names[:OPEN_FILES]:
            held.enter_context((mount / name).open("rb"))
        yield {how: functools.partial(trial, how) for how in ("restart", "crash")}


@contextlib.contextmanager
def hits(size: int, scratch: Path) -> Iterator[Trials]:
    def trial(mount: Larder) -> Sample:
        return {"µs": statistics.median(Laps(scratch, mount.mountpoint, names * 10).once())}

    names = make_files(scratch / "origin", 4 * MIB // size * 2, size)
    with contextlib.ExitStack() as stack:
        mounts = {name: stack.enter_context(warm_mount(scratch, name, names))
                  for name in ["larder", "restarted"] + ["baseline"] * bool(BASELINE)}
        mounts["restarted"].restart()
        yield {name: functools.partial(trial, mount) for name, mount in mounts.items()}


def hit_targets() -> list[Target]:
    pairs = [("restarted", "larder")] + [("larder", "baseline")] * bool(BASELINE)
    return [Target(f"× the time of {other}, for {subject}", ratio("µs", subject, other),
                   at_most=1.05) for subject, other in pairs]


ROWS = [
    Row("restart-pause", f"the longest wait of a hit, with {OPEN_FILES} files open", pauses,
        [Target("s at a restart", lambda medians: medians["restart"]["s"], at_most=2)]),
    Row("restart-hits", "a hit on 4 KiB before and after a restart, and beside $LARDER_BASELINE",
        functools.partial(hits, 4 * KIB), hit_targets()),
]
