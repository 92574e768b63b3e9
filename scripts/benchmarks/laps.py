"""The time of every single open, read and close, as tests/tools/timeio.c logs it."""

import array
import contextlib
import statistics
import subprocess
from pathlib import Path
from typing import Iterator, Sequence

from rig import build
from rig.wait import wait_until


class Laps:
    """Reads the files `names` below `root`. Its own two files go in `home`."""

    def __init__(self, home: Path, root: Path, names: Sequence[str]) -> None:
        self.root = root
        self.list, self.log = home / "laps.list", home / "laps.log"
        self.list.write_text("".join(f"{name}\n" for name in names))
        self.log.write_bytes(b"")

    def once(self) -> list[float]:
        subprocess.run([build.TIMEIO, "each", self.list, self.log], cwd=self.root,
                       stdout=subprocess.DEVNULL, check=True)
        return self.microseconds()

    @contextlib.contextmanager
    def cycling(self) -> Iterator[None]:
        with subprocess.Popen([build.TIMEIO, "cycle", self.list, self.log], cwd=self.root,
                              stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as reader:
            wait_until(lambda: self.log.stat().st_size, "timeio reads")
            yield
        if reader.returncode:
            raise subprocess.CalledProcessError(reader.returncode, reader.args)

    def microseconds(self, begin: float = 0, end: float = float("inf")) -> list[float]:
        """Of the laps that were under way between two readings of time.time()."""
        words = array.array("q", self.log.read_bytes())
        return [length / 1e3 for start, length in zip(words[::2], words[1::2])
                if begin * 1e9 <= start + length and start <= end * 1e9]


def percentile_99(values: Sequence[float]) -> float:
    return sorted(values)[len(values) * 99 // 100]


def summary(what: str, values: Sequence[float]) -> dict[tuple[str, str], float]:
    return {(f"{what}, mean", "µs"): statistics.fmean(values),
            (f"{what}, 99th", "µs"): percentile_99(values)}
