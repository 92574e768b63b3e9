"""The mount table, and unmounting that works whatever state a mount is in."""

import contextlib
import ctypes
import os
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

MNT_FORCE = 1
MNT_DETACH = 2


class Entry(NamedTuple):
    mountpoint: Path
    type: str
    options: list[str]
    minor: int


def parse_entry(line: bytes) -> Entry:
    mount, filesystem = (part.split(b" ") for part in line.split(b" - ", 1))
    path = re.sub(rb"\\([0-7]{3})", lambda escape: bytes([int(escape[1], 8)]), mount[4])
    options = os.fsdecode(mount[5] + b"," + filesystem[2]).split(",")
    minor = int(mount[2].split(b":")[1])
    return Entry(Path(os.fsdecode(path)), filesystem[0].decode(), options, minor)


def table() -> list[Entry]:
    """Every mount, oldest first. Reading it makes no call on any of them."""
    lines = Path("/proc/self/mountinfo").read_bytes().split(b"\n")
    return [parse_entry(line) for line in lines if line]


def mounted_at(path: Path) -> list[Entry]:
    return [entry for entry in table() if entry.mountpoint == path]


def mounted_under(directory: Path) -> list[Entry]:
    return [entry for entry in table() if entry.mountpoint.is_relative_to(directory)]


def unmount(path: Path) -> None:
    """Fails, as umount(8) does, if the mount is busy."""
    command = ["umount", "--no-canonicalize"] if os.geteuid() == 0 else ["fusermount3", "-u"]
    subprocess.run([*command, path], check=True)


def abort(entry: Entry) -> None:
    """Detaches a mount. If it is FUSE, every call that waits on it fails at once."""
    if os.geteuid() == 0:
        ctypes.CDLL(None).umount2(bytes(entry.mountpoint), MNT_FORCE | MNT_DETACH)
        return
    with contextlib.suppress(OSError):
        Path(f"/sys/fs/fuse/connections/{entry.minor}/abort").write_text("1")
    subprocess.run(["fusermount3", "-quz", entry.mountpoint], check=False)


def abort_under(directory: Path) -> None:
    for entry in reversed(mounted_under(directory)):
        abort(entry)
