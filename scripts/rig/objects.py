"""Object stores on the loopback, and the clients that mount them.

Every program here runs with an empty environment, no configuration file and made-up keys, and is
told the relay's address, so that none looks for an endpoint, a proxy or credentials elsewhere.
"""

import re
import subprocess
from pathlib import Path
from typing import Self, Sequence

from .daemon import Command, Daemon, DaemonError
from .rclone import DEBIAN_RCLONE, isolated
from .relay import LOOPBACK, Relay
from .wait import wait_until

ACCESS_KEY = "made-up-access-key"
SECRET_KEY = "made-up-secret-key"


class Server:
    """Serves the directory `source` by "webdav" or "s3", behind `relay`, inside a with block.

    Over S3 the bucket has the name of `source`. Debian 12's rclone cannot serve S3.
    """

    def __init__(self, protocol: str, source: Path, home: Path,
                 rclone: Path = DEBIAN_RCLONE, cache_time: str = "0",
                 keeps_markers: bool = False) -> None:
        self.keeps_markers = keeps_markers
        self.cache_time = cache_time
        self.protocol = protocol
        self.source = source
        self.home = home
        self.rclone = rclone
        self.log_file = home / "server.log"

    def command(self) -> Command:
        command = [*isolated(self.home), self.rclone, "serve", self.protocol, "--config", "",
                   "--addr", f"{LOOPBACK}:0", "--dir-cache-time", self.cache_time]
        if self.protocol == "webdav":
            return [*command, self.source]
        # Hashing an object for each request would hide the clients' times behind the server's.
        return [*command, "--auth-key", f"{ACCESS_KEY},{SECRET_KEY}", "--etag-hash", "",
                self.source.parent]

    def __enter__(self) -> Self:
        self.home.mkdir(exist_ok=True)
        with self.log_file.open("wb") as log:
            self._process = subprocess.Popen(self.command(), stdin=subprocess.DEVNULL,
                                             stdout=log, stderr=log)
        try:
            self.relay = Relay(self.home / "relay", wait_until(self._port, "the server listens"),
                               self.source.parent if self.keeps_markers else None)
        except BaseException:
            self._kill()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.relay.close()
        self._kill()

    def _port(self) -> int:
        log = self.log_file.read_text(errors="replace")
        if self._process.poll() is not None:
            raise DaemonError(f"rclone serve {self.protocol} did not start. It printed:\n{log}")
        address = re.search(rf"http://{re.escape(LOOPBACK)}:(\d+)/", log)
        return int(address[1]) if address else 0

    def _kill(self) -> None:
        self._process.kill()
        self._process.wait()


class RcloneMount(Daemon):
    """rclone without its file cache, as docs/recipes.md has it."""

    def __init__(self, server: Server, mountpoint: Path, rclone: Path = DEBIAN_RCLONE,
                 options: Sequence[str] = ()) -> None:
        super().__init__(mountpoint)
        self.server = server
        self.relay = server.relay
        self.rclone = rclone
        self.options = list(options)

    def command(self) -> Command:
        if self.server.protocol == "webdav":
            remote = ["--webdav-url", self.relay.url, ":webdav:"]
        else:
            remote = ["--s3-provider", "Other", "--s3-endpoint", self.relay.url,
                      "--s3-region", "us-east-1", "--s3-env-auth=false",
                      "--s3-access-key-id", ACCESS_KEY, "--s3-secret-access-key", SECRET_KEY,
                      f":s3:{self.server.source.name}"]
        return [*isolated(self.server.home), self.rclone, "mount", "--config", "",
                "--vfs-cache-mode", "off", *self.options, *remote, self.mountpoint]


class S3fs(Daemon):
    def __init__(self, server: Server, mountpoint: Path, options: Sequence[str] = ()) -> None:
        super().__init__(mountpoint)
        self.server = server
        self.relay = server.relay
        self.options = list(options)

    def command(self) -> Command:
        keys = self.server.home / "s3fs-keys"
        keys.touch(0o600)
        keys.write_text(f"{ACCESS_KEY}:{SECRET_KEY}\n")
        options = f"url={self.relay.url},use_path_request_style,passwd_file={keys}"
        return [*isolated(self.server.home), "s3fs", self.server.source.name, self.mountpoint,
                "-f", "-o", ",".join([options, *self.options])]

    def answers(self) -> bool:
        # s3fs mounts before it checks the bucket; a call on the mount waits for that.
        return super().answers() and self.mountpoint.is_dir()
