"""Programs that list, stat and open many small things, cold and then cached but past the ttl.

Every trial has new mounts and an empty cache, and must give what the disk gives.
"""

import contextlib
import functools
import os
import random
import shutil
import subprocess
import sys
import sysconfig
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Callable, Iterator, Sequence

from rig import build
from rig.larder import Larder
from rig.rclone import CURRENT_RCLONE, Rclone
from rig.scratch import remove_tree
from rig.sshfs import Sshfs

from .contenders import KIB, MIB, Contender, make_files
from .row import Row, Sample, Target, Trials, ratio
from .sources import backdate, git

TTL = 5
SSHFS_OPTIONS = ["dcache_timeout=2"]
COLD, EXPIRED, EVICTED = "cold", "past the ttl", "evicted"

MODULES = ("argparse", "asyncio", "csv", "dataclasses", "decimal", "email.message", "http.client",
           "json", "logging", "pathlib", "random", "subprocess", "tarfile", "tempfile", "typing",
           "unittest")
HEADERS = ("iostream", "map", "vector")
CLASSES, IMAGES_EACH, WORKERS = 100, 20, 4


@contextlib.contextmanager
def mounted(name: str, origin: Path) -> Iterator[Contender]:
    """`name` is sshfs, rclone, larder, or off for larder without prefetching."""
    home = origin.with_name(name)
    home.mkdir()
    mountpoint, cache_dir = home / "mount", home / "cache"
    with Sshfs(origin, home / "sshfs", SSHFS_OPTIONS) as remote:
        settings = {"backing.ttl": f"{TTL}s", "prefetch.mode": "off" if name == "off" else "auto"}
        if name == "sshfs":
            yield Contender(remote.mountpoint, remote.link)
        elif name == "rclone":
            with Rclone(remote.mountpoint, mountpoint, cache_dir, CURRENT_RCLONE, TTL):
                yield Contender(mountpoint, remote.link, cache_dir)
        else:
            with Larder(remote.mountpoint, mountpoint, cache_dir, settings) as larder:
                yield Contender(mountpoint, remote.link, cache_dir, larder)
    remove_tree(home)


@dataclass(frozen=True)
class Program:
    make: Callable[[Path], object]
    job: Callable[[Path], object]  # its result is compared with the disk's
    runs: Sequence[str] = (COLD, EXPIRED)
    untimed: Callable[[Path], object] = lambda root: None  # comes before each run
    peer: str = "rclone"

    def run(self, subject: Contender, expected: object, run: str) -> Sample:
        link = subject.link
        assert link
        self.untimed(subject.root)
        calls, fetched, start = link.requests, link.bytes_down, time.perf_counter()
        result = self.job(subject.root)
        seconds = time.perf_counter() - start
        if result != expected:
            raise RuntimeError(f"{subject.root} and the disk differ in the run '{run}'")
        subject.settle()
        return {f"s {run}": seconds, f"calls {run}": link.requests - calls,
                f"MiB {run}": (link.bytes_down - fetched) / MIB}

    def trial(self, name: str, origin: Path, expected: object) -> Sample:
        sample: dict[str, float] = {}
        with mounted(name, origin) as subject:
            subject.slow_down()
            for run in self.runs:
                if run == EXPIRED:
                    time.sleep(TTL + 1)
                sample.update(self.run(subject, expected, run))
        return sample

    @contextlib.contextmanager
    def __call__(self, scratch: Path) -> Iterator[Trials]:
        origin = scratch / "origin"
        self.make(origin)
        expected = self.job(origin)
        if not expected:
            raise RuntimeError("the job gives nothing to compare")
        yield {name: functools.partial(self.trial, name, origin, expected)
               for name in (self.peer, "off", "larder")}


@dataclass(frozen=True)
class EvictedStart(Program):
    """The program's second start, after its files were evicted and larder was mounted anew."""

    def trial(self, name: str, origin: Path, expected: object) -> Sample:
        with mounted(name, origin) as subject:
            subject.slow_down()
            if subject.larder:
                self.run(subject, expected, COLD)
                subprocess.run([build.LARDER, "evict", subject.root], check=True,
                               capture_output=True)
                subject.larder.remount()
                time.sleep(TTL + 1)
            return self.run(subject, expected, EVICTED)


def copy_library(origin: Path) -> None:
    """This Python's standard library, with its compiled modules."""
    shutil.copytree(sysconfig.get_path("stdlib"), origin, ignore_dangling_symlinks=True,
                    ignore=shutil.ignore_patterns("site-packages", "test"))
    backdate(origin, 3600)


def include_path() -> list[Path]:
    """The directories in which g++ looks for the C++ library's headers."""
    log = subprocess.run(["g++", "-E", "-v", "-xc++", os.devnull], capture_output=True, text=True,
                         check=True).stderr
    return [Path(line.strip()) for line in log.splitlines()
            if line.startswith(" /") and "/c++/" in line and " " not in line.strip()]


def copy_headers(origin: Path) -> None:
    for number, directory in enumerate(include_path()[:2]):
        shutil.copytree(directory, origin / f"include{number}")
    backdate(origin, 3600)


def commit_headers(origin: Path) -> None:
    """Packed, as after a clone. Since then one file was changed and one added."""
    shutil.copytree(include_path()[0], origin)
    git(origin, "init", "--quiet", "--initial-branch=main")
    git(origin, "add", ".")
    git(origin, "commit", "--quiet", "--message=Add the headers")
    git(origin, "repack", "-adq")
    (origin / "vector").write_text("changed\n")
    (origin / "bits" / "added.h").write_text("new\n")
    backdate(origin, 3600)


def make_classes(origin: Path) -> None:
    origin.mkdir()
    for number in range(CLASSES):
        make_files(origin / f"class{number}", IMAGES_EACH, 32 * KIB)


def find(root: Path) -> list[bytes]:
    """Sorted, since each filesystem lists in an order of its own."""
    return sorted(subprocess.check_output(["find", ".", "-size", "+20k"], cwd=root).splitlines())


def git_status(root: Path) -> bytes:
    return git(root, "status", "--porcelain")


def import_modules(root: Path) -> bytes:
    """Gives the modules that came from `root`."""
    script = (f"import sys; root = sys.argv[1]; sys.path[:] = [root, root + '/lib-dynload']\n"
              f"import {', '.join(MODULES)}\n"
              "for name, module in sorted(sys.modules.items()):\n"
              "    if getattr(module, '__file__', '').startswith(root): print(name)")
    return subprocess.check_output([sys.executable, "-I", "-S", "-B", "-c", script, root])


def preprocess(root: Path) -> bytes:
    source = "".join(f"#include <{header}>\n" for header in HEADERS).encode()
    return subprocess.check_output(["g++", "-E", "-P", "-nostdinc++", "-I", root / "include0",
                                    "-I", root / "include1", "-xc++", "-"], input=source)


def walk(root: Path) -> list[Path]:
    return sorted(Path(top, name) for top, _, names in os.walk(root) for name in names)


def epoch(root: Path) -> list[int]:
    paths = [root / f"class{number}" / f"file{image}"
             for number in range(CLASSES) for image in range(IMAGES_EACH)]
    random.Random(1).shuffle(paths)
    with ThreadPoolExecutor(WORKERS) as pool:
        return list(pool.map(lambda path: zlib.crc32(path.read_bytes()), paths))


def faster_than_rclone(*factors: float) -> list[Target]:
    return [Target(f"× faster than rclone, {run}", ratio(f"s {run}", "rclone", "larder"),
                   at_least=factor) for run, factor in zip((COLD, EXPIRED), factors)]


ROWS = [
    Row("program-find", "find -size +20k in Python's library",
        Program(copy_library, find), faster_than_rclone(4, 4)),
    Row("program-git", "git status in a repository of the C++ headers",
        Program(commit_headers, git_status), faster_than_rclone(1.5, 2)),
    Row("program-python", f"Python imports {len(MODULES)} standard modules from the mount",
        Program(copy_library, import_modules), faster_than_rclone(1.5, 2)),
    Row("program-g++", f"g++ -E of {len(HEADERS)} standard headers from the mount",
        Program(copy_headers, preprocess), faster_than_rclone(1.5, 2)),
    Row("program-evicted", "Python's imports again, after their eviction and a remount",
        EvictedStart(copy_library, import_modules, peer="sshfs"),
        [Target("× faster than sshfs", ratio(f"s {EVICTED}", "sshfs", "larder"), at_least=4)]),
    Row("program-epoch", f"a first shuffled epoch over {CLASSES} folders of {IMAGES_EACH} files "
        f"of 32 KiB, by {WORKERS} workers after a walk",
        Program(make_classes, epoch, [COLD], untimed=walk), faster_than_rclone(3)),
]
