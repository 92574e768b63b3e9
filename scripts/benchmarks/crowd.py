"""Trees of very many tiny files, and what the rows that use them have in common."""

import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from rig.daemon import Daemon
from rig.scratch import remove_tree
from rig.wait import wait_until

from .progress import progress

PER_DIRECTORY = 1000
LONG_TTL = "12h"
# Work on a million files may take far longer than rig.wait allows for.
LONG_PATIENCE = 900.0


def name_of(number: int) -> str:
    return f"dir{number // PER_DIRECTORY:04}/file{number:07}"


def contents_of(number: int) -> bytes:
    return b"%099d\n" % number


def make_crowd(root: Path, count: int, hollow: bool = False, size: int = 0) -> None:
    """Day-old, since a copy of a file that has only just changed is not trusted.

    Hollow files have a size but no blocks, and so are far quicker to make and to remove. With a
    `size`, files have that many random bytes in place of contents_of().
    """
    yesterday = time.time() - 86400
    for number in range(count):
        path = f"{root}/{name_of(number)}"
        if number % PER_DIRECTORY == 0:
            progress(f"making file {number:,} of {count:,}")
            os.makedirs(os.path.dirname(path))
        with open(path, "wb", buffering=0) as file:
            if hollow:
                file.truncate(1 + number % 100)
            else:
                file.write(os.urandom(size) if size else contents_of(number))
            os.utime(file.fileno(), (yesterday, yesterday))
    for directory in [*root.iterdir(), root]:
        os.utime(directory, (yesterday, yesterday))
    os.sync()


def remove_together(trees: list[Path]) -> None:
    """Many at once, because on a filesystem that discards, each unlink may wait for the disk."""
    with ThreadPoolExecutor(32) as pool:
        for done, _ in enumerate(pool.map(remove_tree, trees)):
            progress(f"removing directory {done:,} of {len(trees):,}")
    progress()


def du(root: Path) -> tuple[int, float]:
    """Returns the bytes that it found, and the seconds that it took."""
    start = time.perf_counter()
    output = subprocess.check_output(["du", "--summarize", "--bytes", root])
    return int(output.split()[0]), time.perf_counter() - start


def checked_du(root: Path, expected: int) -> float:
    size, seconds = du(root)
    if size != expected:
        raise RuntimeError(f"du found {size} bytes in {root}, and {expected} on the disk")
    return seconds


def wait_idle(daemon: Daemon) -> None:
    """Until its background work is over. Its timers alone take far less than this allows."""
    def is_idle() -> bool:
        before = daemon.processor_time()
        time.sleep(2)
        return daemon.processor_time() - before < 0.035

    wait_until(is_idle, "the daemon is idle", LONG_PATIENCE)
