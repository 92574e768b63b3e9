"""Real programs, on a link of 10 ms and 100 MB/s.

Every trial has new mounts and an empty cache, and must give what the disk gives.
"""

import contextlib
import functools
import os
import random
import subprocess
import time
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Callable, Iterator, Sequence

from rig.scratch import remove_tree
from rig.wait import wait_until

from .contenders import KIB, MIB, NAMES, contender, make_files
from .row import Row, Sample, Trials
from .simulator import each
from .sources import WORD, git, make_repository, make_sources

READERS, FILES_EACH = 8, 4
TRACKED, SEARCHED, PACKED, EXAMPLES = 2000, 300, 200, 250
COLD_AND_WARM = ("cold", "warm")

# Works in a directory, in the run of that number. What it returns is compared with the disk's.
Job = Callable[[Path, int], object]


@dataclass(frozen=True)
class Reading:
    make: Callable[[Path], object]
    job: Job
    runs: Sequence[str] = COLD_AND_WARM

    def trial(self, origin: Path, expected: Sequence[object], name: str) -> Sample:
        sample = {}
        with contender(name, origin) as subject:
            subject.slow_down()
            for number, run in enumerate(self.runs):
                start = time.perf_counter()
                result = self.job(subject.root, number)
                sample[f"s {run}"] = time.perf_counter() - start
                if result != expected[number]:
                    raise RuntimeError(f"{name} and the disk differ in the run '{run}'")
                subject.settle()
        return sample

    @contextlib.contextmanager
    def __call__(self, scratch: Path) -> Iterator[Trials]:
        origin = scratch / "origin"
        self.make(origin)
        expected = [self.job(origin, number) for number in range(len(self.runs))]
        if not all(expected):
            raise RuntimeError("the job gives nothing to compare")
        yield each(functools.partial(self.trial, origin, expected), NAMES)


def read_in_parallel(root: Path, run: int) -> list[bytes]:
    """cksum is many times as fast as the link."""
    names = sorted(os.listdir(root))
    with contextlib.ExitStack() as stack:
        readers = [stack.enter_context(subprocess.Popen(["cksum", *names[first::READERS]],
                                                        cwd=root, stdout=subprocess.PIPE))
                   for first in range(READERS)]
        outputs = [reader.communicate()[0] for reader in readers]
    return b"".join(outputs).splitlines()


def git_status(root: Path, run: int) -> bytes:
    return git(root, "status", "--porcelain")


def grep(root: Path, run: int) -> list[bytes]:
    """Sorted, since each filesystem lists in an order of its own."""
    return sorted(subprocess.check_output(["grep", "-rn", WORD, "."], cwd=root).splitlines())


def epoch(root: Path, run: int) -> list[int]:
    names = sorted(os.listdir(root))
    random.Random(run).shuffle(names)
    return [zlib.crc32((root / name).read_bytes()) for name in names]


def contents(root: Path) -> dict[Path, bytes]:
    """Empty if a file goes meanwhile: an upload may use a temporary name."""
    try:
        return {path.relative_to(root): path.read_bytes()
                for path in root.rglob("*") if path.is_file()}
    except FileNotFoundError:
        return {}


def unpack(archive: Path, origin: Path, expected: dict[Path, bytes], name: str) -> Sample:
    origin.mkdir()
    with contender(name, origin) as subject:
        subject.slow_down()
        start = time.perf_counter()
        subprocess.run(["tar", "-x", "--no-same-owner", "-f", archive, "-C", subject.root],
                       check=True)
        unpacked = time.perf_counter()
        wait_until(lambda: contents(origin) == expected, "the server has the right files", 300)
        stored = time.perf_counter()
        subject.settle()
    remove_tree(origin)
    return {"s": unpacked - start, "s until the server has it": stored - start}


@contextlib.contextmanager
def unpacking(scratch: Path) -> Iterator[Trials]:
    sources, archive = scratch / "sources", scratch / "sources.tar"
    make_sources(sources, PACKED)
    subprocess.run(["tar", "-c", "-f", archive, "-C", sources, *os.listdir(sources)], check=True)
    yield each(functools.partial(unpack, archive, scratch / "origin", contents(sources)), NAMES)


ROWS = [
    Row("work-readers", f"{READERS} readers at once, each of {FILES_EACH} files of 16 MiB",
        Reading(lambda origin: make_files(origin, READERS * FILES_EACH, 16 * MIB),
                read_in_parallel), []),
    Row("work-git", f"git status in a repository of {TRACKED:,} files",
        Reading(lambda origin: make_repository(origin, TRACKED), git_status), []),
    Row("work-grep", f"grep -r in {SEARCHED} source files",
        Reading(lambda origin: make_sources(origin, SEARCHED), grep), []),
    Row("work-tar", f"unpacking {PACKED} source files with tar", unpacking, []),
    Row("work-epochs", f"three shuffled epochs over {EXAMPLES} files of 128 KiB",
        Reading(lambda origin: make_files(origin, EXAMPLES, 128 * KIB), epoch,
                ("in epoch 1", "in epoch 2", "in epoch 3")), []),
]
