"""One object from an S3 server, counted at the server. Every trial has new mounts."""

import contextlib
import functools
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Callable, Iterator

from rig import build
from rig.daemon import Daemon
from rig.larder import Larder
from rig.objects import RcloneMount, S3fs, Server
from rig.rclone import CURRENT_RCLONE, DEBIAN_RCLONE
from rig.relay import Relay
from rig.scratch import remove_tree

from .contenders import BANDWIDTH, MIB, Contender, make_files
from .row import Row, Sample, Target, Trials, ratio

SIZE = 64 * MIB
DELAY = 0.030

Client = Callable[[Server, Path], Daemon]
CLIENTS: dict[str, tuple[str, Client]] = {
    "rclone": ("Debian's rclone", functools.partial(RcloneMount, rclone=DEBIAN_RCLONE)),
    "new-rclone": ("a current rclone", functools.partial(RcloneMount, rclone=CURRENT_RCLONE)),
    "s3fs": ("s3fs", S3fs),
}


def read(path: Path) -> float:
    return Contender(path.parent).time("read", [path.name])[1]


def warm(path: Path) -> float:
    start = time.monotonic()
    subprocess.run([build.LARDER, "warm", path], stdout=subprocess.DEVNULL, check=True)
    return time.monotonic() - start


def cost(relay: Relay, action: Callable[[Path], float], path: Path) -> Sample:
    path.stat()
    before = relay.requests
    seconds = action(path)
    seen = None
    while seen != (seen := (relay.bytes_down, relay.requests)):
        time.sleep(0.25)
    requests = relay.requests - before
    return {"s": seconds, "GETs": requests["GET"], "requests": requests.total(),
            "MiB sent": relay.bytes_down / MIB}


@dataclass(frozen=True)
class Download:
    client: Client
    far: bool

    def trial(self, action: Callable[[Path], float], cached: bool, file: Path) -> Sample:
        home = Path(tempfile.mkdtemp(dir=file.parents[2]))
        with contextlib.ExitStack() as stack:
            server = stack.enter_context(Server("s3", file.parent, home, CURRENT_RCLONE))
            top = stack.enter_context(self.client(server, home / "bucket"))
            if cached:
                top = stack.enter_context(Larder(top.mountpoint, home / "mount", home / "cache"))
            if self.far:
                server.relay.shape(DELAY, BANDWIDTH)
            sample = cost(server.relay, action, top.mountpoint / file.name)
        remove_tree(home)
        return sample

    @contextlib.contextmanager
    def __call__(self, scratch: Path) -> Iterator[Trials]:
        bucket = scratch / "buckets" / "bucket"
        bucket.parent.mkdir()
        [name] = make_files(bucket, 1, SIZE)
        yield {"bare": functools.partial(self.trial, read, False, bucket / name),
               "read": functools.partial(self.trial, read, True, bucket / name),
               "warm": functools.partial(self.trial, warm, True, bucket / name)}


def targets(name: str) -> list[Target]:
    return [Target(f"GETs for a {name}", lambda medians: medians[name]["GETs"], at_most=12),
            Target(f"× its bytes sent for a {name}",
                   lambda medians: medians[name]["MiB sent"] * MIB / SIZE, at_most=1.25),
            Target(f"× the bare time for a {name}", ratio("s", name, "bare"), at_most=1.3)]


ROWS = [
    Row(f"s3-{name}{'-far' if far else ''}",
        f"a 64 MiB object through {title}, "
        + ("at 30 ms a request and 100 MB/s" if far else "on the loopback"),
        Download(client, far), targets("read") + targets("warm"))
    for name, (title, client) in CLIENTS.items() for far in (False, True)
]
