"""Whether larder stays quick and small with very many files."""

import contextlib
import functools
import time
from pathlib import Path
from typing import Iterator

from rig.larder import Larder
from rig.sshfs import UNCACHED, Sshfs

from .contenders import MIB
from .crowd import LONG_TTL, checked_du, du, make_crowd, remove_together, wait_idle
from .filled import HITS, LEAN_POLICY, Filled
from .progress import progress
from .row import Medians, Row, Sample, Target, Trials, ratio
from .simulator import each, value

FILES = (100_000, 1_000_000)
FEWEST = 1000


# A full cache, at two sizes

def column(unit: str, count: int) -> str:
    return f"{unit} at {count:,}"


@contextlib.contextmanager
def two_sizes(counts: tuple[int, int], scratch: Path) -> Iterator[Trials]:
    """The figures depend on each other's order, so they are all taken before any is asked for."""
    table: dict[str, dict[str, float]] = {}
    for count in counts:
        for (what, unit), figure in Filled(scratch / str(count), count).measure_all().items():
            table.setdefault(what, {})[column(unit, count)] = figure
    remove_together([*scratch.glob("*/origin/*"), *scratch.glob("*/cache/data/*")])
    yield each(table.__getitem__, table)


def targets_at(count: int) -> list[Target]:
    seconds, where = column("s", count), f"at {count:,} files"
    return [
        *(Target(f"s to the first hit after a {end}, {where}",
                 value(f"first hit after a {end}", seconds), at_most=1)
          for end in ("stop", "kill")),
        Target(f"s of waiting at a restart, {where}", value("longest wait at a restart", seconds),
               at_most=2),
        Target(f"MiB resident, {where}", value("auto: VmRSS", column("MiB", count)),
               at_most=64 + (150 * count + 400 * min(HITS, count)) / MIB),
        Target(f"× the 99th percentile at rest, in a clean-up {where}",
               ratio(column("µs", count), "hot hit in a clean-up, 99th", "hot hit at rest, 99th"),
               at_most=2),
        Target(f"× the disk's time for a repeated du, {where}",
               ratio(seconds, "repeated du", "disk du"), at_most=2),
        Target(f"× the disk's time for the first du, {where}",
               ratio(seconds, "auto: first du", "disk du"), at_most=10),
        Target(f"timed opens were not hits, {where}",
               value("opens that were not hits", column("in all", count)), at_most=0),
    ]


def growth_targets(small: int, large: int) -> list[Target]:
    def growth(title: str, what: str, unit: str, at_most: float) -> Target:
        return Target(f"× the {title}, from {small:,} files to {large:,}",
                      lambda of: of[what][column(unit, large)] / of[what][column(unit, small)],
                      at_most=at_most)

    return [growth(f"memory under {LEAN_POLICY}", f"{LEAN_POLICY}: VmRSS", "MiB", 1.2),
            growth("time for a hit", "auto: hit, mean", "µs", 1.5),
            growth("time for a second hit", "auto: second hit, mean", "µs", 1.5),
            growth("time for an eviction", "eviction", "µs", 1.5)]


# More names than are remembered

def database_size(mount: Larder) -> int:
    """By length: the blocks that RocksDB allocates ahead for its log would hide growth."""
    return sum(path.stat().st_size for path in (mount.cache_dir / "db").iterdir())


def walk(mount: Larder, half: str) -> Sample:
    progress(f"walking to {half}")
    checked_du(mount / half, du(mount.backing / half)[0])
    wait_idle(mount)
    return {"MiB resident": mount.memory("VmRSS") / MIB, "MiB at most": mount.memory("VmHWM") / MIB,
            "MiB of database": database_size(mount) / MIB}


@contextlib.contextmanager
def long_walk(names: int, max_names: int, scratch: Path) -> Iterator[Trials]:
    origin, halves = scratch / "origin", ("half-way", "end")
    for half in halves:
        make_crowd(origin / half, names // 2, hollow=True)
    samples: dict[str, Sample] = {}
    for kind, limit in [("limited", max_names), ("unlimited", 2 * names)]:
        settings = {"backing.ttl": LONG_TTL, "cache.max_names": limit}
        with Larder(origin, scratch / "mount", scratch / kind, settings) as mount:
            samples |= {f"{kind}, {half}": walk(mount, half) for half in halves}
    progress()
    yield each(samples.__getitem__, samples)


def database_share(of: Medians) -> float:
    """Not its own growth: most of a small database is its log, which fills and empties."""
    return ratio("MiB of database", "limited, end", "unlimited, end")(of)


# Names that outlast a mount

@contextlib.contextmanager
def remounted(names: int, scratch: Path) -> Iterator[Trials]:
    """sshfs caches nothing here, so that every call on it shows on the link."""
    def counted_du(doing: str) -> Sample:
        progress(doing)
        before = remote.link.requests
        seconds = checked_du(mount.mountpoint, size)
        return {"requests": remote.link.requests - before, "s": seconds}

    def counted_rest(seconds: float) -> Sample:
        before = remote.link.requests
        time.sleep(seconds)
        return {"requests": remote.link.requests - before, "s": seconds}

    origin = scratch / "origin"
    make_crowd(origin, names, hollow=True)
    size, _ = du(origin)
    with (Sshfs(origin, scratch / "sshfs", UNCACHED) as remote,
          Larder(remote.mountpoint, scratch / "mount", scratch / "cache",
                 {"backing.ttl": LONG_TTL}) as mount):
        samples = {"first du": counted_du("the first du")}
        mount.remount()
        wait_idle(mount)
        samples["remounted"] = counted_du("du after a remount")
        samples["idle"] = counted_rest(samples["remounted"]["s"])
    progress()
    yield each(samples.__getitem__, samples)


def requests_beyond_idle(medians: Medians) -> float:
    return medians["remounted"]["requests"] - medians["idle"]["requests"]


def rows(small: int, large: int) -> list[Row]:
    walked, remembered = 4 * small, small // 5
    return [
        Row("scale-files", f"starts, memory, hits, du and a clean-up, at {small:,} and {large:,} "
            "cached files", functools.partial(two_sizes, (small, large)),
            [*targets_at(small), *targets_at(large), *growth_targets(small, large)], repeats=1),
        Row("scale-names", f"du of {walked:,} names, with cache.max_names={remembered}",
            functools.partial(long_walk, walked, remembered),
            [Target("× the memory at half-way",
                    ratio("MiB resident", "limited, end", "limited, half-way"), at_most=1.2),
             Target("× the database without a limit", database_share, at_most=0.25)],
            repeats=1),
        Row("scale-remount", f"du of {small:,} names over sshfs, after a remount within the ttl",
            functools.partial(remounted, small),
            [Target("requests more than an idle mount's", requests_beyond_idle, at_most=0)],
            repeats=1),
    ]
