"""A slow mount that needs no server: real sshfs, slowlink, and OpenSSH's SFTP server."""

import re
from pathlib import Path
from typing import Sequence

from . import build, mounts
from .daemon import Command, Daemon
from .link import Link

SFTP_SERVER = Path("/usr/lib/openssh/sftp-server")

# With these, sshfs shows a change on the server at once.
UNCACHED = ("dir_cache=no", "attr_timeout=0", "entry_timeout=0")


def escape(text: str, special: str) -> str:
    return re.sub(rf"([\\{special}])", r"\\\1", text)


class Sshfs(Daemon):
    """Shows the directory `source` at `mountpoint`, through `link`."""

    def __init__(self, source: Path, mountpoint: Path, options: Sequence[str] = ()) -> None:
        super().__init__(mountpoint)
        self.source = source
        self.options = list(options)
        self.server = SFTP_SERVER
        self.link = Link(mountpoint.with_name(mountpoint.name + ".link"))

    def command(self) -> Command:
        relay = [build.SLOWLINK, self.link.control_file, self.server]
        # libfuse splits its options at commas, then sshfs splits this one at spaces.
        ssh_command = escape(" ".join(escape(str(word), " ") for word in relay), ",")
        options = ",".join([f"ssh_command={ssh_command}", *self.options])
        return ["sshfs", "-f", "-o", options, f"localhost:{self.source}", self.mountpoint]

    def answers(self) -> bool:
        # sshfs mounts before it connects; a call on the mount waits for that.
        return bool(mounts.mounted_at(self.mountpoint)) and self.mountpoint.is_dir()

    def request_unmount(self) -> None:
        self.link.resume()
        super().request_unmount()
