"""The five ways of reaching the same files, none of them tuned."""

import contextlib
import os
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Iterator, Sequence

from rig import build
from rig.larder import Larder
from rig.link import Link
from rig.rclone import CURRENT_RCLONE, DEBIAN_RCLONE, Rclone
from rig.scratch import remove_tree
from rig.sshfs import Sshfs

KIB = 1 << 10
MIB = 1 << 20

ROUND_TRIP = 0.010
BANDWIDTH = 100e6

RCLONES = {"rclone": DEBIAN_RCLONE, "new rclone": CURRENT_RCLONE}
NAMES = ("disk", "sshfs", *RCLONES, "larder")


@dataclass
class Contender:
    root: Path
    link: Link | None = None
    cache_dir: Path | None = None
    larder: Larder | None = None

    def slow_down(self) -> None:
        if self.link:
            self.link.shape(ROUND_TRIP, BANDWIDTH)

    def settle(self) -> None:
        """Waits until nothing has crossed the link for half a second."""
        seen = None
        while self.link and seen != (seen := self.link.bytes_down):
            time.sleep(0.5)

    def time(self, workload: str, names: Sequence[str]) -> tuple[int, float]:
        """Runs a workload of tests/tools/timeio.c. Returns the work done, and its seconds."""
        command: list[str | Path] = [build.TIMEIO, workload, *(self.root / name for name in names)]
        work, seconds = subprocess.check_output(command).split()
        return int(work), float(seconds)


@contextlib.contextmanager
def contender(name: str, origin: Path, larder_options: Sequence[str] = ()) -> Iterator[Contender]:
    """Each gets an sshfs of its own and an empty cache, so that none warms another."""
    if name == "disk":
        yield Contender(origin)
        return
    home = Path(tempfile.mkdtemp(prefix=name.replace(" ", "-"), dir=origin.parent))
    mountpoint, cache_dir = home / "mount", home / "cache"
    with Sshfs(origin, home / "sshfs") as remote:
        if name == "sshfs":
            yield Contender(remote.mountpoint, remote.link)
        elif name in RCLONES:
            with Rclone(remote.mountpoint, mountpoint, cache_dir, RCLONES[name]):
                yield Contender(mountpoint, remote.link, cache_dir)
        else:
            with Larder(remote.mountpoint, mountpoint, cache_dir, options=larder_options) as larder:
                yield Contender(mountpoint, remote.link, cache_dir, larder)
    remove_tree(home)


def make_files(origin: Path, count: int, size: int) -> list[str]:
    """Fills a new directory with day-old files of random bytes, and returns their names."""
    origin.mkdir()
    names = [f"file{number}" for number in range(count)]
    yesterday = time.time() - 86400
    for name in names:
        with (origin / name).open("wb") as file:
            for offset in range(0, size, MIB):
                file.write(os.urandom(min(MIB, size - offset)))
        os.utime(origin / name, (yesterday, yesterday))
    os.sync()
    return names
