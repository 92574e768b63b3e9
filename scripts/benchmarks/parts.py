"""Reading parts of large files, and the bandwidth limits, on sshfs and on S3.

Every trial has new mounts and an empty cache. "rclone" is a current one with its full cache.
"""

import contextlib
import functools
import mmap
import os
import random
import subprocess
import tempfile
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Callable, Iterator, Mapping

from rig.daemon import Daemon
from rig.larder import Larder
from rig.link import Link
from rig.objects import RcloneMount, Server
from rig.rclone import CURRENT_RCLONE, Rclone
from rig.relay import Relay
from rig.scratch import remove_tree
from rig.sshfs import Sshfs
from rig.wait import wait_until

from .contenders import BANDWIDTH, KIB, MIB, ROUND_TRIP, make_files
from .row import Medians, Row, Sample, Target, Trials, ratio
from .s3 import DELAY

FILE = "file0"
LIMIT = 20 * MIB
WINDOW = 3.0  # seconds over which a rate is taken

RCLONE_FLAGS = {"cache.size": "--vfs-cache-max-size", "backing.read_limit": "--bwlimit",
                "backing.write_limit": "--bwlimit"}


@dataclass
class Site:
    """One way of reaching the file."""
    root: Path
    home: Path
    wire: Link | Relay | None = None
    cache: Daemon | None = None

    @property
    def path(self) -> Path:
        return self.root / FILE

    def bytes_down(self) -> int:
        assert self.wire
        return self.wire.bytes_down

    def bytes_up(self) -> int:
        assert self.wire
        return self.wire.bytes_up

    def fetched(self) -> float:
        """In MiB, once fetching has stopped. Without a link, larder's own count must do."""
        if not self.wire:
            assert isinstance(self.cache, Larder)
            return int(self.cache.stats()["fetched_bytes"]) / MIB
        seen = None
        while seen != (seen := self.wire.bytes_down):
            time.sleep(0.5)
        return self.wire.bytes_down / MIB


def mount_backing(stack: contextlib.ExitStack, kind: str, origin: Path, home: Path,
                  flags: list[str]) -> Site:
    if kind == "sshfs":
        remote = stack.enter_context(Sshfs(origin, home / "sshfs"))
        remote.link.shape(ROUND_TRIP, BANDWIDTH)
        return Site(remote.mountpoint, home, remote.link)
    if kind == "s3":
        server = stack.enter_context(Server("s3", origin, home, CURRENT_RCLONE))
        bucket = stack.enter_context(RcloneMount(server, home / "bucket", CURRENT_RCLONE, flags))
        server.relay.shape(DELAY, BANDWIDTH)
        return Site(bucket.mountpoint, home, server.relay, bucket if flags else None)
    return Site(origin, home)


def mount(stack: contextlib.ExitStack, name: str, kind: str, origin: Path, home: Path,
          settings: Mapping[str, str]) -> Site:
    """On S3, rclone's cache is part of the mount that talks to the server."""
    flags = [word for key, value in settings.items() for word in (RCLONE_FLAGS[key], value)]
    cache_dir = home / "cache"
    if name == "rclone" and kind == "s3":
        return mount_backing(stack, kind, origin, home,
                             ["--vfs-cache-mode", "full", "--cache-dir", str(cache_dir), *flags])
    site = mount_backing(stack, kind, origin, home, [])
    if name == "bare":
        return site
    cache: Daemon
    if name == "rclone":
        cache = rclone = Rclone(site.root, home / "mount", cache_dir, CURRENT_RCLONE)
        rclone.flags += flags
    else:
        cache = Larder(site.root, home / "mount", cache_dir, settings)
    return Site(stack.enter_context(cache).mountpoint, home, site.wire, cache)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[int]:
    with path.open("rb", buffering=0) as file:
        yield file.fileno()


def column(site: Site) -> Sample:
    seconds = 0.0
    with opened(site.path) as descriptor:
        for offset in range(0, 1024 * MIB, 32 * MIB):
            start = time.perf_counter()
            os.pread(descriptor, MIB, offset)
            seconds += time.perf_counter() - start
            time.sleep(0.2)
    return {"MiB fetched": site.fetched(), "s in reads": seconds}


def film(site: Site) -> Sample:
    with opened(site.path) as descriptor:
        os.pread(descriptor, 256 * KIB, 0)
        os.pread(descriptor, 64 * KIB, 100 * MIB - 64 * KIB)
        time.sleep(2.5)
    return {"MiB fetched": site.fetched()}


def again(site: Site) -> Sample:
    totals = []
    for turn in range(5):
        if turn == 4 and site.cache:
            site.cache.remount()
        with opened(site.path) as descriptor:
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            os.pread(descriptor, 8 * MIB, 96 * MIB)
        totals.append(site.fetched())
    return {"MiB at first": totals[0], "MiB in 3 more": totals[3] - totals[0],
            "MiB after a remount": totals[4] - totals[3]}


def copy_image(site: Site) -> Sample:
    start = time.perf_counter()
    subprocess.run(["cp", site.path, site.home / "copy"], check=True)
    sample = {"s": time.perf_counter() - start}
    if site.wire or isinstance(site.cache, Larder):
        sample["MiB fetched"] = site.fetched()
    if site.cache:
        copies = [path for pattern in ("data/*/*", "vfs/**/*")
                  for path in (site.home / "cache").glob(pattern) if path.is_file()]
        sample["MiB cached"] = sum(path.stat().st_blocks for path in copies) * 512 / MIB
    return sample


def model(site: Site) -> Sample:
    size, tensor = 256 * MIB, 4 * MIB
    starts = random.Random(1).sample(range(0, size, tensor), size // tensor)
    start = time.perf_counter()
    with opened(site.path) as descriptor, mmap.mmap(descriptor, 0, prot=mmap.PROT_READ) as mapping:
        for offset in starts:
            mapping[offset:offset + tensor:mmap.PAGESIZE]
    seconds = time.perf_counter() - start
    return {"% of the link": 100 * size / seconds / BANDWIDTH, "MiB fetched": site.fetched()}


def scattered(site: Site) -> Sample:
    draw = random.Random(1)
    start = time.perf_counter()
    with opened(site.path) as descriptor:
        for _ in range(200):
            os.pread(descriptor, int(2 ** draw.uniform(2, 17)), draw.randrange(512 * MIB))
    return {"s": time.perf_counter() - start, "MiB fetched": site.fetched()}


def rates(count: Callable[[], int], action: Callable[[], object]) -> Sample:
    """The slowest and the fastest window while bytes crossed the link."""
    worker = threading.Thread(target=action)
    samples = []
    worker.start()
    while worker.is_alive():
        samples.append((time.perf_counter(), count()))
        time.sleep(0.05)
    least, most = samples[0][1] + 64 * KIB, samples[-1][1] - 64 * KIB
    samples = [sample for sample in samples if least < sample[1] < most]
    windows: list[float] = []
    for begin, before in samples:
        end, after = next((sample for sample in samples if sample[0] >= begin + WINDOW),
                          samples[-1])
        if end >= begin + WINDOW or not windows:
            windows.append((after - before) / (end - begin) / MIB)
    return {"MiB/s at least": min(windows), "MiB/s at most": max(windows)}


def limited_read(site: Site) -> Sample:
    def read() -> None:
        subprocess.run(["cat", site.path], stdout=subprocess.DEVNULL, check=True)

    return rates(site.bytes_down, read)


def limited_write(site: Site) -> Sample:
    def write() -> None:
        subprocess.run(["dd", "if=/dev/zero", f"of={site.root / 'new'}", "bs=1M", "count=160",
                        "status=none"], check=True)
        wait_until(lambda: site.bytes_up() >= 160 * MIB, "the server has the file", 120)

    sample = rates(site.bytes_up, write)
    (site.root / "new").unlink()
    return sample


def dense(size: int) -> Callable[[Path], object]:
    return lambda origin: make_files(origin, 1, size)


def sparse(origin: Path) -> None:
    make_files(origin, 1, MIB)
    times = (origin / FILE).stat()
    os.truncate(origin / FILE, 300 * MIB)
    os.utime(origin / FILE, (times.st_atime, times.st_mtime))


@dataclass(frozen=True)
class Case:
    name: str
    title: str
    make: Callable[[Path], object]
    work: Callable[[Site], Sample]
    # By the kind of backing mount.
    targets: Mapping[str, list[Target]]
    settings: Mapping[str, str] = field(default_factory=dict)

    def trial(self, name: str, kind: str, origin: Path) -> Sample:
        home = Path(tempfile.mkdtemp(dir=origin.parents[1]))
        with contextlib.ExitStack() as stack:
            sample = self.work(mount(stack, name, kind, origin, home, self.settings))
        remove_tree(home)
        return sample

    @contextlib.contextmanager
    def prepare(self, kind: str, scratch: Path) -> Iterator[Trials]:
        origin = scratch / "buckets" / "bucket"
        origin.parent.mkdir()
        self.make(origin)
        yield {name: functools.partial(self.trial, name, kind, origin)
               for name in ("bare", "rclone", "larder")}


def larder(unit: str, **bounds: float) -> Target:
    return Target(unit, lambda medians: medians["larder"][unit], **bounds)


def of_bare(unit: str, **bounds: float) -> Target:
    return Target(f"× the bare mount's {unit}", ratio(unit, "larder", "bare"), **bounds)


def beyond_allowance(medians: Medians) -> float:
    return (medians["larder"]["MiB fetched"] - 4) / medians["bare"]["MiB fetched"]


def everywhere(*targets: Target) -> dict[str, list[Target]]:
    return {"sshfs": list(targets), "s3": list(targets)}


WITHIN_LIMIT = everywhere(larder("MiB/s at least", at_least=0.85 * LIMIT / MIB),
                          larder("MiB/s at most", at_most=1.15 * LIMIT / MIB))

CASES = [
    Case("parts-column", "1 MiB of every 32 of a 1 GiB file, 0.2 s apart",
         dense(1024 * MIB), column,
         {"sshfs": [larder("MiB fetched", at_most=100)],
          "s3": [of_bare("MiB fetched", at_most=1.25)]}),
    Case("parts-film", "the first 256 KiB and the last 64 KiB of 100 MiB, kept open",
         dense(100 * MIB), film,
         {"sshfs": [larder("MiB fetched", at_most=10)],
          "s3": [of_bare("MiB fetched", at_most=2)]}),
    Case("parts-again", "the same 8 MiB of 200 MiB, five times, with a cache of 128M",
         dense(200 * MIB), again,
         everywhere(larder("MiB in 3 more", at_most=0.1),
                    larder("MiB after a remount", at_most=0.1)), {"cache.size": "128M"}),
    Case("parts-sparse", "cp of a 300 MiB image with 1 MiB of data", sparse, copy_image,
         everywhere(larder("MiB cached", at_most=4))
         | {"local": [larder("MiB cached", at_most=4), larder("MiB fetched", at_most=4)]}),
    Case("parts-model", "the 64 tensors of a mapped 256 MiB model, shuffled",
         dense(256 * MIB), model,
         {"sshfs": [larder("% of the link", at_least=75)],
          "s3": [of_bare("% of the link", at_least=1)]}),
    Case("parts-random", "200 random reads of 4 bytes to 128 KiB in 512 MiB",
         dense(512 * MIB), scattered,
         everywhere(Target("× the bare mount's MiB, beyond the first 4", beyond_allowance,
                           at_most=2))),
    Case("limit-read", "reading 160 MiB at a limit of 20M", dense(160 * MIB), limited_read,
         WITHIN_LIMIT, {"backing.read_limit": "20M"}),
    Case("limit-write", "writing 160 MiB at a limit of 20M", dense(0), limited_write,
         WITHIN_LIMIT, {"backing.write_limit": "20M"}),
]

PLACES = {"sshfs": "on sshfs", "s3": "on S3", "local": "on a local disk, which knows holes"}

ROWS = [Row(f"{case.name}{'' if kind == 'sshfs' else '-' + kind}", f"{case.title}, {PLACES[kind]}",
            functools.partial(case.prepare, kind), targets)
        for case in CASES for kind, targets in case.targets.items()]
