"""write.mode = back, on a link of 10 ms and 100 MB/s. Every trial has new mounts."""

import contextlib
import functools
import os
import stat
import subprocess
import time
from pathlib import Path
from typing import Callable, Iterator

from rig.scratch import remove_tree
from rig.wait import wait_until

from .contenders import BANDWIDTH, MIB, Contender, contender
from .row import Row, Sample, Target, Trials, ratio
from .simulator import each
from .sources import git, make_sources
from .work import contents

PACKED = 330
LARGE = 512 * MIB
PENDING, BATCH, PER_DIRECTORY = 100_000, 10_000, 500
BACK = ["write.mode=back"]
ARRIVED = "s until the server has it"


def timed(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def metadata(root: Path) -> dict[Path, tuple[int, int]]:
    """The modes, and the mtimes in whole seconds, which is what sshfs carries."""
    statuses = {path.relative_to(root): path.lstat() for path in root.rglob("*")}
    return {path: (stat.S_IMODE(status.st_mode), int(status.st_mtime))
            for path, status in statuses.items()}


def untar(sources: Path, target: Path) -> None:
    subprocess.run(["tar", "-x", "--no-same-owner", "-f", sources.with_suffix(".tar"),
                    "-C", target], check=True)


def await_arrival(subject: Contender, origin: Path, expected: dict[Path, bytes]) -> None:
    """rclone has no command that waits for its uploads."""
    if subject.larder:
        subject.larder.sync()
    elif subject.cache_dir:
        wait_until(lambda: contents(origin) == expected, "the server has the right files", 300)


def unpack(sources: Path, origin: Path, name: str) -> Sample:
    origin.mkdir()
    expected = contents(sources)
    with contender(name, origin, BACK) as subject:
        subject.slow_down()
        unpacking = timed(lambda: untar(sources, subject.root))
        sending = timed(lambda: await_arrival(subject, origin, expected))
        if contents(origin) != expected or (subject.larder and
                                            metadata(origin) != metadata(sources)):
            raise RuntimeError(f"{name} left other names, bytes, modes or times on the server")
        subject.settle()
    remove_tree(origin)
    return {"s": unpacking, ARRIVED: unpacking + sending}


def commit(root: Path) -> None:
    git(root, "init", "--quiet", "--initial-branch=main")
    git(root, "add", ".")
    git(root, "commit", "--quiet", "--message=Add the sources")


def unpack_and_commit(sources: Path, origin: Path) -> Sample:
    origin.mkdir()
    with contender("larder", origin, BACK) as subject:
        assert subject.larder
        subject.slow_down()
        untar(sources, subject.root)
        committing = timed(lambda: commit(subject.root))
        sending = timed(subject.larder.sync)
    git(origin, "fsck", "--strict", "--no-progress")
    if git(origin, "status", "--porcelain") or len(git(origin, "ls-files").split()) != PACKED:
        raise RuntimeError("the repository on the server is not what was committed")
    remove_tree(origin)
    return {"s": committing, ARRIVED: committing + sending}


def pack(scratch: Path) -> Path:
    sources = scratch / "sources"
    for path in make_sources(sources, PACKED)[::10]:
        path.chmod(0o755)
    subprocess.run(["tar", "-c", "-f", sources.with_suffix(".tar"), "-C", sources,
                    *os.listdir(sources)], check=True)
    return sources


@contextlib.contextmanager
def unpacking(scratch: Path) -> Iterator[Trials]:
    yield each(functools.partial(unpack, pack(scratch), scratch / "origin"),
               ("sshfs", "rclone", "new rclone", "larder"))


@contextlib.contextmanager
def committing(scratch: Path) -> Iterator[Trials]:
    sources, origin = pack(scratch), scratch / "origin"
    yield {"tar on sshfs": functools.partial(unpack, sources, origin, "sshfs"),
           "larder": functools.partial(unpack_and_commit, sources, origin)}


def write_large(origin: Path, name: str) -> Sample:
    """The write includes a sync of the disk, whose figure would otherwise be that of RAM."""
    block = os.urandom(MIB)

    def write(path: Path) -> None:
        with path.open("wb", buffering=0) as file:
            for _ in range(LARGE // MIB):
                file.write(block)
        os.sync()

    def read(path: Path) -> None:
        with path.open("rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            if not all(file.read(MIB) == block for _ in range(LARGE // MIB)) or file.read(1):
                raise RuntimeError(f"{path} does not hold what was written")

    origin.mkdir()
    os.sync()
    with contender(name, origin, [*BACK, "write.delay=1h"]) as subject:
        subject.slow_down()
        sample = {"MB/s written": LARGE / 1e6 / timed(lambda: write(subject.root / "file"))}
        if subject.larder and subject.link:
            sample["MB/s sent"] = LARGE / 1e6 / timed(subject.larder.sync)
            read(origin / "file")
            subject.larder.settings["backing.ttl"] = 0
            subject.larder.remount()
            read(subject.root / "file")
            sample["bytes fetched"] = subject.larder.stats()["fetched_bytes"]
        elif subject.cache_dir:
            wait_until(lambda: [path.stat().st_size for path in origin.glob("file")] == [LARGE],
                       "the server has the file", 300)
            subject.settle()
    remove_tree(origin)
    return sample


@contextlib.contextmanager
def writing(scratch: Path) -> Iterator[Trials]:
    yield each(functools.partial(write_large, scratch / "origin"),
               ("disk", "sshfs", "rclone", "larder"))


def make_batch(root: Path, first: int) -> None:
    for number in range(first, first + BATCH):
        directory = root / f"directory{number // PER_DIRECTORY}"
        if number % PER_DIRECTORY == 0:
            directory.mkdir()
        (directory / f"file{number}").write_bytes(b"%100d" % number)


def pile_up(origin: Path) -> Sample:
    """The daemon is killed at the end, since an unmount would send it all."""
    origin.mkdir()
    with contender("larder", origin, [*BACK, "write.delay=1d"]) as subject:
        larder = subject.larder
        assert larder
        subject.slow_down()
        batches = [(timed(functools.partial(make_batch, subject.root, first)) * 1e6 / BATCH,
                    larder.memory("RssAnon") / MIB) for first in range(0, PENDING, BATCH)]
        larder.kill()
        mounting = timed(larder.start)
        if larder.stats()["pending_files"] < PENDING:
            raise RuntimeError("the mount has fewer files pending than were written")
        larder.abort()
    remove_tree(origin)
    (early_time, early_memory), (late_time, late_memory) = batches[1], batches[-1]
    return {"µs a file at 20,000": early_time, "µs a file at 100,000": late_time,
            "MiB at 20,000": early_memory, "MiB at 100,000": late_memory, "s to mount": mounting}


@contextlib.contextmanager
def piling_up(scratch: Path) -> Iterator[Trials]:
    yield {"larder": functools.partial(pile_up, scratch / "origin")}


def growth(unit: str) -> Target:
    return Target(f"× the {unit} at 20,000", at_most=1.5,
                  value=lambda medians: (medians["larder"][f"{unit} at 100,000"]
                                         / medians["larder"][f"{unit} at 20,000"]))


ROWS = [
    Row("back-tar", f"unpacking {PACKED} source files under write-back", unpacking, [
        Target("× rclone's speed, until tar returns", ratio("s", "rclone", "larder"), at_least=3),
        Target("× the new rclone's", ratio("s", "new rclone", "larder"), at_least=3),
        Target("× the speed of sshfs, until the server has it", ratio(ARRIVED, "sshfs", "larder"),
               at_least=3)]),
    Row("back-git", "git init, add and commit of those files", committing, [
        Target("× the time of tar on sshfs", ratio("s", "larder", "tar on sshfs"), at_most=1 / 8)]),
    Row("back-large", f"writing {LARGE // MIB} MiB, sending it, and reading it again", writing, [
        Target("× the disk's speed", ratio("MB/s written", "larder", "disk"), at_least=0.5),
        Target("× the link's speed",
               lambda medians: medians["larder"]["MB/s sent"] * 1e6 / BANDWIDTH, at_least=0.85),
        Target("bytes fetched", lambda medians: medians["larder"]["bytes fetched"], at_most=0)]),
    Row("back-many", f"{PENDING:,} pending files", piling_up, [
        growth("µs a file"), growth("MiB"),
        Target("s to mount after kill -9", lambda medians: medians["larder"]["s to mount"],
               at_most=2)], repeats=1),
]
