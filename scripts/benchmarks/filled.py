"""Fills a cache with tiny files once, which takes minutes, and measures all that it can on it."""

import os
import random
import statistics
import subprocess
import time
from pathlib import Path
from typing import Callable

from rig import build
from rig.daemon import DaemonError
from rig.larder import Larder

from .cleanup import Cleaner, resize
from .contenders import KIB, MIB
from .crowd import (LONG_PATIENCE, LONG_TTL, checked_du, contents_of, du, make_crowd, name_of,
                    wait_idle)
from .laps import Laps, percentile_99, summary
from .progress import progress
from .restarts import longest_wait

LEAN_POLICY = "lcmp"
HITS = 100_000
HOT_FILES = 1000
ROUNDS = 3

# By what was measured, and its unit.
Figures = dict[tuple[str, str], float]


def median_of_rounds(measure: Callable[[], Figures]) -> Figures:
    rounds = [measure() for _ in range(ROUNDS)]
    return {key: statistics.median(figures[key] for figures in rounds) for key in rounds[0]}


class Filled:
    def __init__(self, home: Path, count: int) -> None:
        self.home, self.count = home, count
        self.origin = home / "origin"
        self.mount = Larder(self.origin, home / "mount", home / "cache", {"backing.ttl": LONG_TTL})
        self.mount.config = home / "larder.conf"
        self.draw = random.Random(1)
        self.not_hits = 0

    def measure_all(self) -> Figures:
        """A kill leaves the copies unverified and a clean-up takes files away, so they go last."""
        make_crowd(self.origin, self.count)
        resize(self.mount, self.count * 8 * KIB)
        with self.mount:
            self.fill()
            figures = median_of_rounds(self.start_after_stop)
            figures |= self.use("auto")
            figures |= median_of_rounds(self.repeated_du)
            figures |= summary("disk read", Laps(self.home, self.origin, self.names(HITS)).once())
            figures |= self.pause("restart")
            self.switch_to(LEAN_POLICY)
            figures |= self.use(LEAN_POLICY)
            kills = [self.start_after_kill()]
            self.switch_to("auto")
            kills += [self.start_after_kill() for _ in range(ROUNDS - 1)]
            figures |= {key: max(kill[key] for kill in kills) for key in kills[0]}
            figures |= self.cleanup()
        figures |= self.disk_unlinks()
        return figures | {("opens that were not hits", "in all"): self.not_hits}

    def say(self, doing: str) -> None:
        progress(f"{self.count:,} files: {doing}")

    def names(self, count: int) -> list[str]:
        """None comes twice: a second open is cheaper, and a small set would have more of them."""
        return [name_of(n) for n in self.draw.sample(range(self.count), min(count, self.count))]

    def expect_hits(self, opens: int, before: int) -> None:
        self.not_hits += abs(opens - (self.mount.stats()["hits"] - before))

    def hit(self, names: list[str]) -> list[float]:
        before = self.mount.stats()["hits"]
        times = Laps(self.home, self.mount.mountpoint, names).once()
        self.expect_hits(len(times), before)
        return times

    def check_full(self) -> None:
        if (cached := self.mount.stats()["cached_files"]) != self.count:
            raise RuntimeError(f"{cached} of {self.count} files are cached")

    def fill(self) -> None:
        progress()  # larder warm shows its own
        subprocess.run([build.LARDER, "warm", self.mount.mountpoint], stdout=subprocess.DEVNULL,
                       check=True)
        wait_idle(self.mount)
        self.check_full()
        os.sync()

    def switch_to(self, policy: str) -> None:
        """The second start leaves behind the memory that the take-over needed."""
        self.say(f"{policy} takes over")
        self.mount.settings["policy.name"] = policy
        for _ in range(2):
            self.mount.remount()
            wait_idle(self.mount)
        self.check_full()

    def first_hit(self) -> float:
        """Starts the daemon, and returns the seconds until a file has been read."""
        number = self.draw.randrange(self.count)
        start = time.perf_counter()
        process = self.mount.spawn()
        while (contents := read_if_there(self.mount / name_of(number))) is None:
            if process.poll() is not None or time.perf_counter() - start > LONG_PATIENCE:
                raise DaemonError(f"larder did not serve a file. It printed:\n{self.mount.log()}")
            time.sleep(0.001)
        seconds = time.perf_counter() - start
        if contents != contents_of(number):
            raise RuntimeError(f"{name_of(number)} has the wrong bytes")
        self.expect_hits(1, 0)
        wait_idle(self.mount)
        self.check_full()
        return seconds

    def start_after_stop(self) -> Figures:
        self.say("a start after a clean stop")
        self.mount.stop()
        return {("first hit after a stop", "s"): self.first_hit()}

    def start_after_kill(self) -> Figures:
        """The daemon has just been busy, so that there is a log to recover. The slowest
        counts: before the first, the kernel also holds every name."""
        self.say("a start after kill -9")
        self.hit(self.names(HITS // 10))
        self.mount.kill()
        return {("first hit after a kill", "s"): self.first_hit()}

    def pause(self, how: str) -> Figures:
        """Call it while the kernel holds every name."""
        self.say(f"a {how}")
        seconds = longest_wait(self.home, self.mount, self.names(1000), how)
        wait_idle(self.mount)
        return {(f"longest wait at a {how}", "s"): seconds}

    def use(self, policy: str) -> Figures:
        """Nothing is dropped from the kernel's caches, so it holds on to every name."""
        self.say(f"du under {policy}")
        seconds = checked_du(self.mount.mountpoint, du(self.origin)[0])
        wait_idle(self.mount)
        self.say(f"hits under {policy}")
        names = self.names(HITS)
        times = self.hit(names)
        # The first time, some pages may have left RAM, and more of them in the larger set.
        again = self.hit(names)
        wait_idle(self.mount)
        return {(f"{policy}: first du", "s"): seconds, **summary(f"{policy}: hit", times),
                **summary(f"{policy}: second hit", again),
                **{(f"{policy}: {field}", "MiB"): self.mount.memory(field) / MIB
                   for field in ("VmRSS", "VmHWM")}}

    def repeated_du(self) -> Figures:
        self.say("du again")
        size, on_disk = du(self.origin)
        return {("repeated du", "s"): checked_du(self.mount.mountpoint, size),
                ("disk du", "s"): on_disk}

    def cleanup(self) -> Figures:
        self.say("a clean-up")
        hot = self.names(min(HOT_FILES, self.count // 10))
        self.hit(hot * 10)  # so that the policy keeps them
        os.sync()
        cleaner = Cleaner(self.mount)
        wait_idle(self.mount)
        before = self.mount.stats()["hits"]
        laps = Laps(self.home, self.mount.mountpoint, hot)
        with laps.cycling():
            time.sleep(2)
            rest_end = time.time()
            begin, end, evictions = cleaner.run()
        self.expect_hits(len(laps.microseconds()), before)
        if end <= begin:
            raise RuntimeError("the clean-up was too short to time; give --files more")
        return {("eviction", "µs"): (end - begin) / evictions * 1e6,
                ("hot hit at rest, 99th", "µs"): percentile_99(laps.microseconds(end=rest_end)),
                ("hot hit in a clean-up, 99th", "µs"): percentile_99(laps.microseconds(begin, end)),
                ("hot hit in a clean-up, worst", "µs"): max(laps.microseconds(begin, end))}

    def disk_unlinks(self) -> Figures:
        """The part of an eviction that is the filesystem's."""
        paths = [self.origin / name for name in self.names(HOT_FILES)]
        start = time.perf_counter()
        for path in paths:
            path.unlink()
        return {("disk unlink", "µs"): (time.perf_counter() - start) / len(paths) * 1e6}


def read_if_there(path: Path) -> bytes | None:
    """Until the daemon has mounted, the mountpoint is empty or dead."""
    try:
        return path.read_bytes()
    except OSError:
        return None
