"""Starts a clean-up in a running mount, and finds out when it began and ended."""

import os
import time
from pathlib import Path
from typing import NamedTuple, Sequence

from rig.larder import Larder
from rig.wait import wait_until

from .crowd import LONG_PATIENCE

# A little above the default of cache.low_watermark.
CLEANED = 0.91


class Cleanup(NamedTuple):
    begin: float  # as time.time()
    end: float
    evictions: int


def resize(mount: Larder, size: int) -> None:
    assert mount.config
    mount.config.write_text(f"cache.size = {size}\n")


def last_change(directories: Sequence[Path]) -> float:
    return max(directory.stat().st_mtime for directory in directories)


class Cleaner:
    """The stats count a file as evicted before it is unlinked, and counting the copies all the
    time would slow the clean-up. So its end is read from the mtimes of their directories."""

    def __init__(self, mount: Larder) -> None:
        self.mount = mount
        self.directories = [Path(path) for path, _, _ in os.walk(mount.cache_dir / "data")]
        # The start of the command would weigh more in a short clean-up, and flatter a long one.
        self.overhead = min(self._time_reload() for _ in range(3))

    def run(self) -> Cleanup:
        """A cache that is exactly full evicts a tenth of its files."""
        before = self.mount.stats()
        size = before["cached_bytes"]
        resize(self.mount, size)
        asked = time.time()
        begin = asked + min(self._time_reload(), self.overhead)
        wait_until(lambda: bool(self.mount.stats()["cached_bytes"] <= CLEANED * size),
                   "the files are evicted", LONG_PATIENCE)
        wait_until(lambda: self._is_over(asked), "their copies are gone", LONG_PATIENCE)
        evictions = self.mount.stats()["evictions"] - before["evictions"]
        return Cleanup(begin, last_change(self.directories), evictions)

    def _time_reload(self) -> float:
        start = time.perf_counter()
        self.mount.reload()
        return time.perf_counter() - start

    def _is_over(self, asked: float) -> bool:
        time.sleep(0.5)
        if not asked < last_change(self.directories) < time.time() - 0.5:
            return False
        copies = sum(len(files) for _, _, files in os.walk(self.mount.cache_dir / "data"))
        return bool(copies == self.mount.stats()["cached_files"])
