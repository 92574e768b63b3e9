"""Threads that use a mount, and know what every byte in it should be."""

import collections
import contextlib
import errno
import os
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Iterator

KIB = 1 << 10
MIB = 1 << 20
HISTORY = 40  # operations that a writer remembers


class WrongBytes(Exception):
    pass


def expect(found: bytes, expected: bytes, what: object) -> None:
    if found != expected:
        at = len(os.path.commonprefix([found, expected]))
        raise WrongBytes(f"{what}: {len(found)} bytes for {len(expected)}, differing from {at} on")


def read_past_kernel(path: Path, offset: int = 0, size: int = -1) -> bytes:
    with path.open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        file.seek(offset)
        return file.read(size)


class Worker:
    def __init__(self, root: Path, seed: int) -> None:
        self.root = root
        self.random = random.Random(seed)
        self.operations = 0
        self.slowest = 0.0  # of its steps, in seconds

    def step(self) -> None:
        raise NotImplementedError

    def reconcile(self, directory: Path) -> None:
        """Checks what a kill has left in the backing directory, or in a write-back mount."""

    def recover(self) -> bool:
        """Called after EIO at a crash of the serving process. False if that must not happen."""
        return False


class Reader(Worker):
    """Reads files that never change."""

    def __init__(self, root: Path, seed: int, files: dict[str, bytes]) -> None:
        super().__init__(root, seed)
        self.files = list(files.items())

    def step(self) -> None:
        name, contents = self.random.choice(self.files)
        if self.random.random() < 0.5:
            expect(read_past_kernel(self.root / name), contents, name)
            return
        offset = self.random.randrange(len(contents))
        expect(read_past_kernel(self.root / name, offset, 4 * KIB),
               contents[offset:offset + 4 * KIB], f"{name} at {offset}")


class Holder(Worker):
    """Reads a file that it has had open from the start, and that has lost its name since."""

    def __init__(self, root: Path, seed: int) -> None:
        super().__init__(root, seed)
        self.contents = self.random.randbytes(3 * MIB)
        (root / "held").write_bytes(self.contents)
        self.file = (root / "held").open("rb", buffering=0)
        (root / "held").unlink()

    def step(self) -> None:
        offset = self.random.randrange(len(self.contents))
        os.posix_fadvise(self.file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        expect(os.pread(self.file.fileno(), 4 * KIB, offset),
               self.contents[offset:offset + 4 * KIB], f"the held file at {offset}")
        time.sleep(0.001)


class Appender(Worker):
    """Numbers the lines of a log, in which a change that was made twice would show."""

    def __init__(self, root: Path, seed: int) -> None:
        super().__init__(root, seed)
        (root / "log").write_bytes(b"")
        self.lines = 0

    def step(self) -> None:
        with (self.root / "log").open("ab", buffering=0) as log:
            log.write(b"%09d\n" % self.lines)
        self.lines += 1
        time.sleep(0.001)

    def check(self) -> None:
        found = read_past_kernel(self.root / "log")
        expect(found, b"".join(b"%09d\n" % line for line in range(self.lines)), "the log")

    def recover(self) -> bool:
        self.lines += len(read_past_kernel(self.root / "log")) > 10 * self.lines
        self.check()
        return True


class Writer(Worker):
    """Changes a file of its own."""

    def __init__(self, root: Path, seed: int, name: str, contents: bytes) -> None:
        super().__init__(root, seed)
        self.name = name
        self.acknowledged = self.attempted = contents
        self.is_replacing = False
        self.history: collections.deque[str] = collections.deque(maxlen=HISTORY)

    def note(self, what: str) -> None:
        self.history.append(f"{time.monotonic():.3f} {what}; the size is to be "
                            f"{len(self.attempted)}")

    def step(self) -> None:
        action = self.random.choice(
            [self.write, self.write, self.truncate, self.replace, self.read])
        self.is_replacing = action == self.replace
        action()
        self.acknowledged = self.attempted

    def read(self) -> None:
        self.note("read")
        expect(read_past_kernel(self.root / self.name), self.acknowledged, self.name)

    def write(self) -> None:
        offset = self.random.randrange(3 * MIB)
        patch = self.random.randbytes(self.random.randrange(1, 300 * KIB))
        old = self.acknowledged
        self.attempted = old[:offset].ljust(offset, b"\0") + patch + old[offset + len(patch):]
        self.note(f"write from {offset} to {offset + len(patch)}")
        with (self.root / self.name).open("r+b") as file:
            file.seek(offset)
            file.write(patch)
            file.flush()
            self.acknowledged = self.attempted  # even if close() comes too late

    def truncate(self) -> None:
        size = self.random.randrange(3 * MIB)
        self.attempted = self.acknowledged[:size].ljust(size, b"\0")
        self.note("truncate")
        os.truncate(self.root / self.name, size)

    def replace(self) -> None:
        contents = self.random.randbytes(self.random.randrange(2 * MIB))
        draft = self.root / f"{self.name}.draft"
        draft.write_bytes(contents)
        self.attempted = contents
        self.note("replace")
        draft.replace(self.root / self.name)

    def reconcile(self, directory: Path) -> None:
        """The change that the kill cut short may have landed, wholly or up to some byte."""
        found = (directory / self.name).read_bytes()
        self.note(f"kill, which left {len(found)} bytes")
        if found not in (self.acknowledged, self.attempted):
            landed = len(os.path.commonprefix([found, self.attempted]))
            expect(found, found[:landed] + self.acknowledged[landed:], f"{self.name} after a kill")
        self.acknowledged = self.attempted = found

    def recover(self) -> bool:
        """Only the creation and the rename of the draft may fail, and the kernel hears later."""
        if not self.is_replacing:
            return False
        time.sleep(0.1)
        self.reconcile(self.root)
        return True


class Churner(Worker):
    """Makes and removes names that never recur, so that anything kept for each one piles up."""

    def step(self) -> None:
        directory = self.root / f"churn-{self.random.getrandbits(64):x}"
        directory.mkdir()
        (directory / "link").symlink_to("target")
        (directory / "link").rename(directory / "moved")
        expect(b" ".join(os.listdir(bytes(directory))), b"moved", directory)
        (directory / "moved").unlink()
        directory.rmdir()

    def recover(self) -> bool:
        return True


class Load:
    def __init__(self, origin: Path, root: Path, seed: int) -> None:
        generator = random.Random(seed)
        sizes = [size for size in (100, 20 * KIB, 300 * KIB, 2 * MIB, 5 * MIB) for _ in range(8)]
        files = {f"constant{n}": generator.randbytes(size) for n, size in enumerate(sizes)}
        own = {f"changing{n}": generator.randbytes(MIB) for n in range(3)}
        origin.mkdir()
        for name, contents in (files | own).items():
            (origin / name).write_bytes(contents)
            os.utime(origin / name, (time.time() - 3600,) * 2)

        def next_seed() -> int:
            return generator.getrandbits(32)
        self.workers: list[Worker] = [
            *(Reader(root, next_seed(), files) for _ in range(3)),
            *(Writer(root, next_seed(), name, contents) for name, contents in own.items()),
            Churner(root, next_seed()),
        ]
        self.failed = threading.Event()
        self.errors_are_expected = False
        self.changes_may_fail = False
        self.failed_changes = 0

    @property
    def operations(self) -> int:
        return sum(worker.operations for worker in self.workers)

    def reconcile(self, directory: Path) -> None:
        for worker in self.workers:
            worker.reconcile(directory)

    def history(self) -> str:
        """The last operations on each file that changes."""
        return "\n".join(f"{worker.name}: {line}" for worker in self.workers
                         if isinstance(worker, Writer) for line in worker.history)

    def _step(self, worker: Worker) -> None:
        start = time.monotonic()
        try:
            worker.step()
        except OSError as error:
            if not (self.changes_may_fail and error.errno == errno.EIO and worker.recover()):
                raise
            self.failed_changes += 1
        worker.slowest = max(worker.slowest, time.monotonic() - start)

    def _work(self, worker: Worker, stop: threading.Event) -> None:
        try:
            while not stop.is_set():
                self._step(worker)
                worker.operations += 1
        except Exception as error:
            if not (isinstance(error, OSError) and self.errors_are_expected):
                self.failed.set()
                raise

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Raises, at its end, whatever a worker found wrong."""
        self.errors_are_expected = False
        stop = threading.Event()
        with ThreadPoolExecutor(len(self.workers)) as pool:
            jobs = [pool.submit(self._work, worker, stop) for worker in self.workers]
            try:
                yield
            finally:
                stop.set()
        for job in jobs:
            job.result()
