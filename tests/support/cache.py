"""Looking into a cache, and at what it costs."""

import contextlib
from pathlib import Path

from rig.wait import wait_until

from .files import reread


def copies(larder):
    return sorted(larder.cache_dir.glob("data/*/*"))


def copy_holding(larder, contents):
    [copy] = [path for path in copies(larder) if path.read_bytes() == contents]
    return copy


def disk_usage(larder):
    """The blocks of all copies. While files come and go this may miss some, but counts no more
    than were there at one moment: a copy counts only if it is still there at the end."""
    sizes = {}
    for path in copies(larder):
        with contextlib.suppress(FileNotFoundError):
            sizes[path] = path.stat().st_blocks * 512
    return sum(size for path, size in sizes.items() if path.exists())


def cached_among(larder, names):
    return [name for name in names if larder.state(name) == "cached"]


def assert_hit(larder, name, contents):
    """The file reads right, and none of it is fetched."""
    before = larder.stats()["fetched_bytes"]
    assert reread(larder / name) == contents
    assert larder.stats()["fetched_bytes"] == before


def wait_for_stat(larder, field, condition):
    wait_until(lambda: condition(larder.stats()[field]), f"{field} is as expected")


def open_on_backing(larder):
    """What the daemon has descriptors for, relative to the backing mount."""
    paths = []
    for link in Path(f"/proc/{larder.pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            paths.append(link.readlink())
    return [str(path.relative_to(larder.backing)) for path in paths
            if path.is_relative_to(larder.backing)]


def wait_until_idle(larder):
    """Until the daemon has no descriptor on the backing mount, and so is fetching nothing."""
    wait_until(lambda: not open_on_backing(larder), "larder lets go of the backing mount")
