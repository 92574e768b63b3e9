"""A larder mount."""

import json
import os
import subprocess
from pathlib import Path
from typing import Any, Mapping, Sequence

from . import build
from .daemon import Command, Daemon
from .readiness import Readiness
from .wait import PATIENCE, wait_until


class Larder(Daemon):
    """The attributes may be changed between one start and the next."""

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
        self._readiness: Readiness | None = None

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
        return super().spawn()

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
