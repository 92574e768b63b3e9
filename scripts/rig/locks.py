"""Counts the mutexes that a mount's FUSE workers take, with tests/tools/lockcount.c."""

import array
import subprocess
from pathlib import Path
from typing import Callable, NamedTuple

from . import build
from .larder import Larder

SLOTS = 65521
WORDS = 3  # of a slot: the mutex, how often it was taken, and the nanoseconds it was held


class Locks(NamedTuple):
    taken: int  # all mutexes together
    busiest: int  # the one mutex that was taken most often
    seconds: float  # for which any was held


def sanitizer_runtimes(binary: Path) -> list[str]:
    """A sanitizer's runtime insists on being loaded first."""
    lines = subprocess.check_output(["ldd", binary], text=True).splitlines()
    return [line.split()[2] for line in lines if line.split()[0].startswith("libasan")]


class LockCounter:
    """Takes effect at the mount's next start."""

    def __init__(self, mount: Larder) -> None:
        self.path = mount.mountpoint.with_name(f"{mount.mountpoint.name}.locks")
        self.path.write_bytes(bytes(SLOTS * WORDS * 8))
        preload = " ".join([*sanitizer_runtimes(mount.binary), str(build.LOCKCOUNT)])
        mount.environment |= {"LD_PRELOAD": preload, "LOCKCOUNT_FILE": str(self.path)}

    def during(self, work: Callable[[], object]) -> Locks:
        before = self._read()
        work()
        grown = [new - old for old, new in zip(before, self._read())]
        taken = grown[1::WORDS]
        return Locks(sum(taken), max(taken), sum(grown[2::WORDS]) / 1e9)

    def _read(self) -> "array.array[int]":
        return array.array("Q", self.path.read_bytes())
