"""What scripts/run shows when it is given no arguments: a slow mount, with and without larder."""

import hashlib
import os
import random
import subprocess
import sys
import time
from pathlib import Path

from rig.daemon import DaemonError
from rig.larder import Larder
from rig.scratch import scratch_directory
from rig.sshfs import Sshfs

ROUND_TRIP = 0.010
BANDWIDTH = 100e6
FILES = {"video.bin": 64 << 20} | {f"photo-{number:02}.bin": 64 << 10 for number in range(40)}


def make_files(directory: Path) -> None:
    directory.mkdir()
    yesterday = time.time() - 86400
    for name, size in FILES.items():
        (directory / name).write_bytes(random.randbytes(size))
        os.utime(directory / name, (yesterday, yesterday))


def read_files(directory: Path) -> tuple[float, bytes]:
    """Returns the time that reading took, and a digest of what was read."""
    start = time.perf_counter()
    contents = [path.read_bytes() for path in sorted(directory.iterdir())]
    seconds = time.perf_counter() - start
    return seconds, hashlib.sha256(b"".join(contents)).digest()


def show_read(label: str, directory: Path, remote: Sshfs) -> None:
    before = remote.link.bytes_down
    seconds, digest = read_files(directory)
    fetched = (remote.link.bytes_down - before) / 2**20
    if digest != read_files(remote.source)[1]:
        sys.exit(f"{label}: what was read differs from the originals")
    print(f"  {label:<14}{seconds:7.3f} s {fetched:7.1f} MiB over the link", flush=True)


def demo(scratch: Path) -> None:
    make_files(scratch / "server")
    with (
        Sshfs(scratch / "server", scratch / "slow") as remote,
        Larder(remote.mountpoint, scratch / "fast", scratch / "cache") as larder,
    ):
        remote.link.shape(ROUND_TRIP, BANDWIDTH)
        print(f"Reading {len(FILES)} files, {sum(FILES.values()) / 2**20:.1f} MiB in all, from "
              f"sshfs on a link of {ROUND_TRIP * 1e3:g} ms and {BANDWIDTH / 1e6:g} MB/s:\n")
        show_read("sshfs alone", remote.mountpoint, remote)
        show_read("larder, cold", larder.mountpoint, remote)
        show_read("larder, warm", larder.mountpoint, remote)
        print(f"\n$ larder stats {larder.mountpoint}", flush=True)
        subprocess.run([larder.binary, "stats", larder.mountpoint], check=True)
    print("\nTo cache a mount of your own: scripts/run BACKING MOUNTPOINT")


if __name__ == "__main__":
    try:
        with scratch_directory("demo") as directory:
            demo(directory)
    except DaemonError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(130)
