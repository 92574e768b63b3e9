"""rclone's full cache in front of a directory: the peer that larder is measured against."""

import os
from pathlib import Path

from . import build
from .daemon import Command, Daemon

DEBIAN_RCLONE = Path("/usr/bin/rclone")
# scripts/bench installs it.
CURRENT_RCLONE = Path(os.environ.get("LARDER_RCLONE", build.ROOT / "build/rclone/bin/rclone"))


def isolated(home: Path) -> Command:
    """Runs the command that follows without this machine's settings, proxies and credentials."""
    return ["env", "-i", f"PATH={os.environ['PATH']}", f"HOME={home}", f"TMPDIR={home}",
            "AWS_EC2_METADATA_DISABLED=true"]


class Rclone(Daemon):
    def __init__(self, backing: Path, mountpoint: Path, cache_dir: Path,
                 rclone: Path = DEBIAN_RCLONE, ttl: int | None = None) -> None:
        super().__init__(mountpoint)
        self.backing = backing
        self.cache_dir = cache_dir
        self.rclone = rclone
        self.flags = [] if ttl is None else ["--dir-cache-time", f"{ttl}s"]

    def command(self) -> Command:
        # Without fast fingerprints it takes the backing mount for a local disk, and reads the
        # whole of each file to hash it at every open.
        return [*isolated(self.mountpoint.parent), self.rclone, "mount", "--config", "",
                "--vfs-cache-mode", "full", "--vfs-fast-fingerprint", *self.flags,
                "--cache-dir", self.cache_dir, self.backing, self.mountpoint]
