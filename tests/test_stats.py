"""The counters, and the xattrs that show them."""

import errno
import json
import os
import subprocess

import pytest

from support.files import KIB, MIB, fails_with, put, read_at

pytestmark = pytest.mark.core

FIELDS = {"hits", "misses", "fetched_bytes", "cached_bytes", "cached_files", "capacity_bytes",
          "evictions", "cleanups", "policy", "active_policy", "backing_state", "passthrough_opens"}


def test_the_counters_count(origin, mount):
    put(origin / "a", 100 * KIB)
    put(origin / "b", 1)
    larder = mount(cache_size="32M", policy_name="arc")
    for name in "aabaa":
        larder.fetch(name)
    (larder / "a").stat()
    os.close(os.open(larder / "a", os.O_WRONLY))
    expected = {
        "hits": 3, "misses": 2, "fetched_bytes": 100 * KIB + 1, "cached_bytes": 104 * KIB,
        "cached_files": 2, "capacity_bytes": 32 * MIB, "evictions": 0, "cleanups": 0,
        "policy": "arc", "active_policy": "arc", "backing_state": "up", "passthrough_opens": 0,
    }
    assert {field: larder.stats()[field] for field in FIELDS} == expected

    larder.remount()
    expected |= {"hits": 0, "misses": 0, "fetched_bytes": 0}
    assert {field: larder.stats()[field] for field in FIELDS} == expected


def test_every_view_shows_the_same(origin, larder, cli):
    put(origin / "file", 10)
    larder.fetch("file")
    stats = larder.stats()
    printed = json.loads(cli("stats", "--json", larder.mountpoint).stdout)
    dump = subprocess.check_output(["getfattr", "-d", "--absolute-names", larder.mountpoint],
                                   text=True)
    for field in FIELDS:
        assert printed[field] == stats[field]
        assert f'user.larder.{field}="{stats[field]}"' in dump.splitlines()


def test_the_state_of_a_file(origin, larder):
    put(origin / "file", 64 * MIB)
    assert larder.state("file") == "absent"
    read_at(larder / "file", 0, 10)
    assert larder.state("file") == "partial"
    larder.fetch("file")
    assert larder.state("file") == "cached"


def test_larders_xattrs_cannot_be_set(origin, larder):
    put(origin / "file", 1)
    for path, name in ((larder.mountpoint, "hits"), (larder / "file", "state")):
        with fails_with(errno.EPERM, errno.EACCES, errno.EOPNOTSUPP):
            os.setxattr(path, f"user.larder.{name}", b"1")
        with fails_with(errno.EPERM, errno.EACCES, errno.EOPNOTSUPP):
            os.removexattr(path, f"user.larder.{name}")
    assert os.listxattr(origin) == os.listxattr(origin / "file") == []


def test_copies_of_files_do_not_take_them_along(tmp_path, origin, larder):
    put(origin / "directory" / "file", 1)
    os.setxattr(origin / "directory/file", "user.own", b"kept")
    larder.fetch("directory/file")
    subprocess.run(["cp", "-a", larder / "directory", tmp_path / "copy"], check=True)
    assert os.listxattr(tmp_path / "copy") == []
    assert os.listxattr(tmp_path / "copy/file") == ["user.own"]


def test_the_root_keeps_its_own_xattrs_too(origin, larder):
    os.setxattr(larder.mountpoint, "user.own", b"kept")
    assert {"user.own", "user.larder.stats"} <= set(os.listxattr(larder.mountpoint))
    assert os.getxattr(origin, "user.own") == b"kept"
