"""A larder mount."""

import contextlib
import json
import os
import signal
import subprocess
import time
from pathlib import Path
from typing import Any, Iterator, Mapping, Sequence

from . import build, processes
from .daemon import Command, Daemon
from .readiness import Readiness
from .wait import PATIENCE, wait_until

# The supervisor gives up after eight crashes in a row. A second of serving breaks a row of kills.
KILLS_IN_A_ROW = 6
STEADY_SECONDS = 1.1


class Larder(Daemon):
    """The attributes may be changed between one start and the next.

    `process` is the supervisor. It ends with a serving process that crashes, unless `recovers`.
    Then any crash that is not counted in `crashes` is an error at the end of the mount.
    """

    def __init__(self, backing: Path, mountpoint: Path, cache_dir: Path,
                 settings: Mapping[str, object] | None = None,
                 options: Sequence[str] = ()) -> None:
        super().__init__(mountpoint)
        self.backing = backing
        self.cache_dir = cache_dir
        self.settings = dict(settings or {})  # for --set
        self.options = list(options)  # for -o
        self.arguments: list[str | Path] = []  # any other flags
        self.config: Path | None = None  # by default an empty file, rather than this machine's
        self.binary = build.LARDER
        self.wrapper: list[str] = []  # a command that execs the daemon, such as prlimit
        self.recovers = False
        self.crashes = 0
        self._readiness: Readiness | None = None
        self._server = 0

    def __truediv__(self, name: str | Path) -> Path:
        return self.mountpoint / name

    def command(self) -> Command:
        command: list[str | Path] = [*self.wrapper, self.binary, "mount", "--foreground"]
        command += ["-c", self.config or self._empty_config(), "--cache-dir", self.cache_dir]
        for key, value in self.settings.items():
            command += ["--set", f"{key}={value}"]
        if self.options:
            command += ["-o", ",".join(self.options)]
        return [*command, *self.arguments, self.backing, self.mountpoint]

    def spawn(self) -> subprocess.Popen[bytes]:
        self._readiness = Readiness()
        self.environment |= self._readiness.environment
        self.environment["LARDER_NO_RECOVERY"] = "" if self.recovers else "1"
        return super().spawn()

    @property
    def pid(self) -> int:
        """Of the serving process. A release without a supervisor has only the one process."""
        supervisor = super().pid
        known = processes.find(self._server)
        if not known or known.has_ended or known.parent != supervisor:
            self._server = next((child.pid for child in processes.running()
                                 if child.parent == supervisor and child.name != "larder-holder"),
                                supervisor)
        return self._server

    def wait(self, expected_status: int = 0) -> None:
        supervisor = super().pid
        super().wait(expected_status)
        if expected_status < 0:
            wait_until(lambda: all(other.session != supervisor for other in processes.running()),
                       "the serving process has ended too")
        if self.log().count("the serving process of") > self.crashes:
            raise self._error("has crashed unasked")

    def restart(self) -> None:
        subprocess.run([self.binary, "restart", self.mountpoint], check=True, timeout=PATIENCE)
        self._server = self.stats()["pid"]

    @contextlib.contextmanager
    def crashed(self, number: int = signal.SIGKILL) -> Iterator[None]:
        """Kills the serving process. Its successor starts after the block, and is waited for."""
        assert self.process and self.recovers
        if self.crashes and self.crashes % KILLS_IN_A_ROW == 0:
            time.sleep(STEADY_SECONDS)
        victim = self.pid
        self.crashes += 1
        self.process.send_signal(signal.SIGSTOP)
        try:
            os.kill(victim, number)
            wait_until(lambda: processes.is_exiting(victim), "the serving process is dead")
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)
        wait_until(lambda: int(self.stats()["pid"]) != victim, "a successor answers")
        self._server = self.stats()["pid"]
        subprocess.run([self.binary, "stats", "--prometheus", self.mountpoint], check=True,
                       stdout=subprocess.DEVNULL)  # the control socket is the last to be served

    def crash(self, number: int = signal.SIGKILL) -> None:
        with self.crashed(number):
            pass

    def answers(self) -> bool:
        """The mount serves files a moment before the start is over and logged: this takes both."""
        if not self._readiness or not self._readiness.heard():
            return False
        try:
            return bool(self.stats())
        except OSError:
            return False

    def notices(self) -> list[bytes]:
        """What it has told systemd since its last start."""
        assert self._readiness
        return self._readiness.notices()

    def request_unmount(self) -> None:
        subprocess.run([self.binary, "unmount", self.mountpoint], check=True, timeout=PATIENCE)

    def reload(self) -> None:
        subprocess.run([self.binary, "reload", self.mountpoint], check=True)

    def sync(self) -> None:
        subprocess.run([self.binary, "sync", self.mountpoint], check=True)

    def stats(self) -> dict[str, Any]:
        return dict(json.loads(os.getxattr(self.mountpoint, "user.larder.stats")))

    def state(self, name: str | Path) -> str:
        """absent, partial or cached."""
        return os.getxattr(self / name, "user.larder.state").decode()

    def wait_cached(self, name: str | Path) -> None:
        wait_until(lambda: self.state(name) == "cached", f"{name} is cached")

    def fetch(self, name: str | Path) -> bytes:
        """Reads a file, and returns its contents once it is cached."""
        contents = (self / name).read_bytes()
        self.wait_cached(name)
        return contents

    def _empty_config(self) -> Path:
        path = self.mountpoint.with_name("empty.conf")
        path.touch()
        return path
