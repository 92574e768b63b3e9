"""Running larder detached, as another user, or where /dev and /var can be changed."""

import os
import re
import shutil
import socket
import struct
import subprocess
from pathlib import Path

from rig import build, mounts
from rig.wait import wait_until

NOBODY = 65534
AS_NOBODY = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]


def public_binary(directory):
    """The build directory may be out of other users' reach."""
    return shutil.copy(build.LARDER, directory / "larder")


def steady(stats):
    """Without the fields that move while no client does anything."""
    moving = {"uptime_seconds", "backing_calls", "backing_metadata_calls", "backing_in_flight"}
    return {field: value for field, value in stats.items() if field not in moving}


def control_socket(mountpoint, sandbox=None):
    entries = sandbox.mounts() if sandbox else mounts.table()
    minor = [entry.minor for entry in entries if entry.mountpoint == mountpoint][-1]
    name = re.compile(rb"@(larder/0:%d/\w+)" % minor)

    def only_name():
        """A daemon that is still ending may have had the same device number."""
        names = set(name.findall(Path("/proc/net/unix").read_bytes()))
        return len(names) == 1 and names.pop()

    return b"\0" + wait_until(only_name, "the control socket is there")


def daemon_pid(mountpoint, sandbox=None):
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as client:
        client.connect(control_socket(mountpoint, sandbox))
        return struct.unpack("iII", client.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[0]


def is_running(pid):
    try:
        return "State:\tZ" not in Path(f"/proc/{pid}/status").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return False


class Sandbox:
    """A private mount namespace. Its mounts, and so their daemons, end with it."""

    def __init__(self, directory):
        self.directory = directory

    def __enter__(self):
        self.holder = subprocess.Popen(["unshare", "--mount", "sh", "-c", "echo; exec cat"],
                                       stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self.holder.stdout.readline()
        # Its copies of the mounts of other tests would keep their daemons from ending.
        for entry in reversed(self.mounts()):
            if entry.mountpoint.is_relative_to(self.directory.parent):
                self.run("umount", "-lc", entry.mountpoint, status=None)
        return self

    def __exit__(self, *_):
        for entry in reversed(self.mounts()):
            if entry.mountpoint.is_relative_to(self.directory):
                self.run("umount", "-flc", entry.mountpoint, status=None)
        self.holder.communicate()

    def mounts(self):
        lines = Path(f"/proc/{self.holder.pid}/mountinfo").read_bytes().splitlines()
        return [mounts.parse_entry(line) for line in lines]

    def run(self, *command, status=0, text=True):
        result = subprocess.run(["nsenter", "--mount", f"--target={self.holder.pid}", *command],
                                capture_output=True, text=text)
        assert status in (None, result.returncode), result.stderr
        return result

    def open_fuse_to_all(self):
        """As udev does on an ordinary machine, but only in here."""
        nodes = self.directory / "nodes"
        nodes.mkdir()
        device = os.stat("/dev/fuse").st_rdev
        self.run("mount", "-t", "tmpfs", "none", nodes)
        self.run("mknod", "-m", "666", nodes / "fuse", "c", str(os.major(device)),
                 str(os.minor(device)))
        self.run("mount", "--bind", nodes / "fuse", "/dev/fuse")
