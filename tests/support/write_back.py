"""Looking at what a write-back mount holds, and at what has arrived."""

import contextlib
import json
import os
import re
import subprocess

from rig import build
from rig.wait import PATIENCE, wait_until

from .cache import wait_for_stat
from .files import KIB, reread

OBJECT_STORES = ("webdav", "s3", "s3fs")

CONFLICT_MARK = re.compile(r"\.conflict-.+?-\d{8}-\d{6}(-\d+)?")


def chosen_object_stores():
    """Those that LARDER_BACKINGS names, or else the one that needs only Debian's packages."""
    kinds = os.environ.get("LARDER_BACKINGS", "").split()
    return [kind for kind in kinds if kind in OBJECT_STORES] or ["webdav"]


def is_s3(backing):
    """S3 has no directories. Its test server keeps real ones, whose names no object can take."""
    return backing.name in ("s3", "s3fs")


def is_s3fs(backing):
    """s3fs keeps modes and times in an object's metadata, which `origin` does not show.

    It gives the modes 0640 and 0750 to whatever lacks that metadata, as directories do here.
    """
    return backing.name == "s3fs"


def comparable(found, backing):
    """A snapshot() without the permissions, where `backing` and `origin` differ in them."""
    if not is_s3fs(backing):
        return found
    return {name: (mode[0], *rest) for name, (mode, *rest) in found.items()}


def removes_at_once(backing):
    """Where case is ignored, removing or renaming a name of the server's is not written back."""
    return backing.name.startswith("smb")


def pending(where):
    """By path, for a Larder that is mounted or for a cache directory."""
    output = subprocess.check_output([build.LARDER, "pending", "--json",
                                      getattr(where, "mountpoint", where)])
    return {entry["path"]: entry for entry in json.loads(output)}


def contents(directory):
    """The bytes of every file in a tree, by relative path."""
    paths = [directory / parent / name for parent, _, names in os.walk(directory) for name in names
             if not name.startswith(".fuse_hidden")]
    return {str(path.relative_to(directory)): reread(path) for path in paths}


def with_conflicts_marked(directory):
    """As contents(), with the host and time in the name of a conflict copy left out."""
    found = contents(directory)
    marked = {CONFLICT_MARK.sub(".conflict", name): data for name, data in found.items()}
    assert len(marked) == len(found)
    return marked


def sync_once_up(larder):
    """After an outage: sync fails at once for as long as the backing mount counts as down."""
    wait_for_stat(larder, "backing_state", lambda state: state == "up")
    larder.sync()


@contextlib.contextmanager
def uploading(larder, remote, status=0):
    """The block runs while `larder sync` is early in a slow upload over sshfs."""
    before = remote.link.bytes_up
    remote.link.shape(bandwidth=5e5)
    with subprocess.Popen([build.LARDER, "sync", larder.mountpoint]) as sync:
        try:
            wait_until(lambda: remote.link.bytes_up > before + 40 * KIB, "the upload is under way")
            yield
        finally:
            remote.link.shape()
        assert sync.wait(PATIENCE) == status


def crash(larder):
    larder.kill()
    larder.start()


def write_and_fsync(path, data):
    with open(path, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
