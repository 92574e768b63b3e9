"""Mounts that share three memcached servers with two replicas, each behind an sshfs of its own."""

import contextlib
import functools
import random
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Callable, Iterator, Sequence

from rig.larder import Larder
from rig.memcached import Memcached, make_key_file
from rig.scratch import remove_tree
from rig.sshfs import Sshfs

from .contenders import KIB, MIB, Contender, contender, make_files
from .row import Row, Sample, Target, Trials, ratio

LARGE, LARGE_COUNT = 16 * MIB, 4
SMALL, SMALL_COUNT = 64 * KIB, 300


class Cluster(contextlib.ExitStack):
    """New servers, and the mounts that are made on them."""

    def __init__(self, origin: Path) -> None:
        super().__init__()
        self.origin = origin
        self.home = Path(tempfile.mkdtemp(prefix="cluster", dir=origin.parent))
        self.callback(remove_tree, self.home)
        self.key_file = make_key_file(self.home / "key")
        self.servers = [self.enter_context(Memcached(self.home / f"port{number}"))
                        for number in range(3)]

    def node(self) -> Contender:
        home = Path(tempfile.mkdtemp(dir=self.home))
        remote = self.enter_context(Sshfs(self.origin, home / "sshfs"))
        larder = Larder(remote.mountpoint, home / "mount", home / "cache", {
            "tier.servers": ",".join(server.address for server in self.servers),
            "tier.key_file": self.key_file})
        subject = Contender(larder.mountpoint, remote.link, larder=self.enter_context(larder))
        subject.slow_down()
        return subject

    def fill(self, names: Sequence[str]) -> None:
        first = self.node()
        read_all(first, names)
        first.settle()

    def processor_time(self) -> float:
        return sum(float(server.stats()[field]) for server in self.servers
                   for field in ("rusage_user", "rusage_system"))


def read_all(subject: Contender, names: Sequence[str]) -> float:
    """Returns the seconds that it took."""
    start = time.perf_counter()
    for name in names:
        (subject.root / name).read_bytes()
    return time.perf_counter() - start


def processor_time(subject: Contender) -> float:
    assert subject.larder
    return subject.larder.processor_time()


def fetched(subjects: Sequence[Contender], size: int) -> float:
    """All that came over their links, protocol included."""
    for subject in subjects:
        subject.settle()
    return sum(subject.link.bytes_down for subject in subjects if subject.link) / size


def together(origin: Path, names: Sequence[str]) -> Sample:
    size = sum((origin / name).stat().st_size for name in names)
    with Cluster(origin) as cluster, ThreadPoolExecutor() as pool:
        four = [cluster.node() for _ in range(4)]
        list(pool.map(lambda subject: read_all(subject, names), four))
        by_four = fetched(four, size)
        cluster.servers[0].kill()
        fifth = cluster.node()
        read_all(fifth, names)
        by_fifth = fetched([fifth], size)
    return {"× by four": by_four, "× by the fifth": by_fifth}


def without_tier(name: str, origin: Path, names: Sequence[str]) -> Sample:
    with contender(name, origin) as subject:
        subject.slow_down()
        return {"ms a file": read_all(subject, names) / len(names) * 1e3}


def from_tier(origin: Path, names: Sequence[str]) -> Sample:
    """The tier is filled in another order, so that no successor helps."""
    with Cluster(origin) as cluster:
        cluster.fill(sorted(names))
        subject = cluster.node()
        node, servers = processor_time(subject), cluster.processor_time()
        seconds = read_all(subject, names)
        times = {"ms a file": seconds, "node's CPU ms": processor_time(subject) - node,
                 "servers' CPU ms": cluster.processor_time() - servers}
    return {unit: total / len(names) * 1e3 for unit, total in times.items()}


def all_hung(origin: Path, names: Sequence[str]) -> Sample:
    """They hang after the mount has found them up, which is the worst moment."""
    with Cluster(origin) as cluster:
        subject = cluster.node()
        for server in cluster.servers:
            cluster.enter_context(server.hung())
        seconds = read_all(subject, names)
    return {"ms a file": seconds / len(names) * 1e3}


Measure = Callable[[Path, Sequence[str]], Sample]
LARDER: Measure = functools.partial(without_tier, "larder")
SSHFS: Measure = functools.partial(without_tier, "sshfs")


@contextlib.contextmanager
def trials(kinds: Sequence[tuple[int, int]], measures: dict[str, Measure],
           scratch: Path) -> Iterator[Trials]:
    """For each count and size in `kinds`, a directory of such files. They are read shuffled."""
    origin = scratch / "origin"
    origin.mkdir()
    names = [f"{size}/{name}" for count, size in kinds
             for name in make_files(origin / str(size), count, size)]
    random.Random(1).shuffle(names)
    yield {name: functools.partial(measure, origin, names) for name, measure in measures.items()}


MIXED = [(LARGE_COUNT, LARGE), (50, SMALL)]

ROWS = [
    Row("tier-once", "four mounts read the same cold files at once; a server is killed; a fifth",
        functools.partial(trials, MIXED, {"tier": together}),
        [Target("× their size, by four", lambda of: of["tier"]["× by four"], at_most=1.3),
         Target("× their size, by the fifth", lambda of: of["tier"]["× by the fifth"],
                at_most=0.1)]),
    Row("tier-small", "300 files of 64 KiB that another mount has read",
        functools.partial(trials, [(SMALL_COUNT, SMALL)],
                          {"sshfs": SSHFS, "no tier": LARDER, "tier": from_tier}),
        [Target("× sshfs's speed", ratio("ms a file", "sshfs", "tier"), at_least=5)]),
    Row("tier-large", "eight files of 16 MiB that another mount has read",
        functools.partial(trials, [(8, LARGE)], {"no tier": LARDER, "tier": from_tier}), []),
    Row("tier-hung", "cold files, while every server hangs",
        functools.partial(trials, MIXED, {"no tier": LARDER, "hung": all_hung}),
        [Target("× the time with no tier", ratio("ms a file", "hung", "no tier"), at_most=1.2)]),
]
