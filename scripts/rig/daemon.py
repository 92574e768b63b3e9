"""What all FUSE daemons have in common."""

import os
import re
import subprocess
from pathlib import Path
from typing import Self, Sequence

from . import mounts
from .wait import PATIENCE, wait_until

Command = Sequence[str | Path]

SANITIZER_REPORT = re.compile(r"\w+Sanitizer|runtime error:")


class DaemonError(Exception):
    """A daemon failed to start, to stop, or to exit cleanly."""


class Daemon:
    """A FUSE daemon, run in the foreground as our child. It can be started again and again.

    As a context manager it is mounted inside the block, and gone after it whatever happened.
    """

    def __init__(self, mountpoint: Path) -> None:
        self.mountpoint = mountpoint
        self.log_file = mountpoint.with_name(mountpoint.name + f".{type(self).__name__}.log")
        self.environment: dict[str, str] = {}
        self.process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, error_type: object, *_: object) -> None:
        if error_type:
            self.abort()
        elif self.process:
            self.stop()

    def command(self) -> Command:
        raise NotImplementedError

    def answers(self) -> bool:
        return bool(mounts.mounted_at(self.mountpoint))

    def request_unmount(self) -> None:
        mounts.unmount(self.mountpoint)

    @property
    def pid(self) -> int:
        assert self.process
        return self.process.pid

    def processor_time(self) -> float:
        """In seconds, of all its threads."""
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def memory(self, field: str) -> int:
        """In bytes: a field of /proc/PID/status, such as VmRSS."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.partition(f"\n{field}:")[2].split()[0]) * 1024

    def log(self) -> str:
        """All that it has printed, in every run so far."""
        return self.log_file.read_text(errors="backslashreplace")

    def wait_logged(self, text: str) -> None:
        """A daemon may log an event only after the program that caused it has gone on."""
        wait_until(lambda: text in self.log(), f"{text!r} is logged")

    def spawn(self) -> subprocess.Popen[bytes]:
        """Starts the daemon without waiting for its mount."""
        assert not self.process
        if not mounts.mounted_at(self.mountpoint):
            self.mountpoint.mkdir(parents=True, exist_ok=True)
        with self.log_file.open("ab") as log:
            self.process = subprocess.Popen(
                self.command(),
                env=os.environ | self.environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C is for us, so that we stop it in good order
            )
        return self.process

    def start(self) -> Self:
        """Returns once the mount answers."""
        process = self.spawn()
        try:
            wait_until(lambda: process.poll() is not None or self.answers(), "the mount answers")
        except BaseException:
            self.abort()
            raise
        if process.returncode is not None:
            self.process = None
            raise self._error(f"did not start (exit status {process.returncode})")
        return self

    def stop(self) -> None:
        """Unmounts, and checks that the daemon exits cleanly."""
        try:
            self.request_unmount()
            self.wait()
        except (subprocess.SubprocessError, TimeoutError) as error:
            self.abort()
            raise self._error(f"did not stop ({error})") from error

    def wait(self, expected_status: int = 0) -> None:
        """Waits for a daemon that has been told to stop, and checks how it ended."""
        assert self.process
        status = self.process.wait(PATIENCE)
        self.process = None
        if status != expected_status:
            raise self._error(f"ended with status {status}")
        if SANITIZER_REPORT.search(self.log()):
            raise self._error("printed a sanitizer report")

    def kill(self) -> None:
        """kill -9, which leaves a dead mountpoint behind."""
        assert self.process
        self.process.kill()
        self.wait(expected_status=-9)

    def remount(self) -> None:
        self.stop()
        self.start()

    def abort(self) -> None:
        """Gets rid of the daemon and its mount, and checks nothing."""
        if not self.process:
            return
        for entry in mounts.mounted_at(self.mountpoint)[-1:]:
            mounts.abort(entry)
        self.process.kill()
        try:
            self.process.wait(2)
        except subprocess.TimeoutExpired:
            pass  # stuck on another mount; it ends when that one is aborted
        self.process = None

    def _error(self, what: str) -> DaemonError:
        name = type(self).__name__.lower()
        return DaemonError(f"{name} on {self.mountpoint} {what}. It printed:\n{self.log()}")
