"""Looking at what a write-back mount holds, and at what has arrived."""

import json
import os
import re
import subprocess

from rig import build

from .cache import wait_for_stat
from .files import reread

OBJECT_STORES = ("webdav", "s3")

CONFLICT_MARK = re.compile(r"\.conflict-.+?-\d{8}-\d{6}(-\d+)?")


def is_s3(backing):
    """S3 has no directories. Its test server keeps real ones, whose names no object can take."""
    return backing.name == "s3"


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


def crash(larder):
    larder.kill()
    larder.start()


def write_and_fsync(path, data):
    with open(path, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
