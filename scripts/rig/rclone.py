"""rclone's full cache in front of a directory: the peer that larder is measured against."""

from pathlib import Path

from .daemon import Command, Daemon


class Rclone(Daemon):
    def __init__(self, backing: Path, mountpoint: Path, cache_dir: Path,
                 ttl: int | None = None) -> None:
        super().__init__(mountpoint)
        self.backing = backing
        self.cache_dir = cache_dir
        self.flags = [] if ttl is None else ["--dir-cache-time", f"{ttl}s"]

    def command(self) -> Command:
        # Without fast fingerprints it takes the backing mount for a local disk, and reads the
        # whole of each file to hash it at every open.
        return ["rclone", "mount", "--config", "", "--vfs-cache-mode", "full",
                "--vfs-fast-fingerprint", *self.flags,
                "--cache-dir", self.cache_dir, self.backing, self.mountpoint]
