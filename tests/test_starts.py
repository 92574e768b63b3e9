"""Starts that are long, or go wrong, and what they leave for the next."""

import errno
import shutil

import pytest

from rig.sshfs import UNCACHED, Sshfs
from rig.wait import wait_until
from support.cache import assert_hit, copies, open_on_backing
from support.faults import inject_faults
from support.files import KIB, put, reread, write_at
from support.processes import Background

pytestmark = pytest.mark.core

MANY_ORPHANS = 6000  # more than a start removes before it mounts


def put_orphan(larder, serial):
    path = larder.cache_dir / f"data/{serial // 1024 % 256:02x}/{serial:x}-{serial:x}"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()
    return path


def test_writes_that_passed_an_unusable_cache_by_are_not_undone(origin, mount):
    put(origin / "file", b"old")
    larder = mount(backing_ttl="forever", start=False)
    faults = inject_faults(larder)
    larder.start().fetch("file")
    larder.stop()

    faults.cache.arm(errno.EIO, lasting=False)
    (larder.start() / "file").write_bytes(b"new")
    larder.stop()
    said = larder.log().partition("Input/output error")[2]
    assert reread(larder.start() / "file") == b"new"
    assert "mounted" in said and "holds up to" not in said


def test_an_orphan_scan_that_could_not_read_a_bucket_is_made_up_for(cli, origin, larder, tmp_path):
    put(origin / "file", KIB)
    larder.fetch("file")
    larder.remount()
    larder.kill()
    orphan = put_orphan(larder, 0xff * 1024)
    hidden = orphan.parent.rename(tmp_path / "hidden")
    orphan.parent.symlink_to(hidden)
    larder.start().stop()
    assert "cannot check" in cli("check", larder.cache_dir, status=1).stderr

    orphan.parent.unlink()
    hidden.rename(orphan.parent)
    larder.start()
    assert not orphan.exists()


def test_a_long_orphan_scan_holds_up_neither_the_mount_nor_its_users(cli, origin, mount, tmp_path):
    """The scan is kept going by a last directory that does not answer."""
    contents = put(origin / "file", 300 * KIB)
    larder = mount()
    larder.stop()
    shutil.rmtree(larder.cache_dir / "db")
    for serial in range(MANY_ORPHANS):
        put_orphan(larder, serial)
    (tmp_path / "empty").mkdir()

    with Sshfs(tmp_path / "empty", larder.cache_dir / "data/ff", UNCACHED) as bucket:
        with bucket.link.stalled():
            larder.start()
            warm = Background(cli, "warm", larder / "file")
            wait_until(lambda: "file" in open_on_backing(larder), "the warm has begun")
            assert reread(larder / "file") == contents
            write_at(larder / "file", 0, contents[:KIB])
            (larder / "written").write_bytes(contents)
            assert reread(larder / "written") == contents
            assert larder.stats()["cached_bytes"] == 0
        assert not warm.failure()
        assert_hit(larder, "file", contents)
        larder.stop()
    assert [copy.stat().st_size for copy in copies(larder)] == [len(contents)]


def test_no_memory_for_a_request_does_not_end_the_mount(origin, mount):
    contents = put(origin / "file", KIB)
    larder = mount(start=False)
    faults = inject_faults(larder)
    larder.start()
    faults.requests.arm(errno.ENOMEM, lasting=False)
    for _ in range(100):
        assert reread(larder / "file") == contents
    assert faults.requests.disarm()
    assert larder.answers()
