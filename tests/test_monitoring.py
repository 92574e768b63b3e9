"""What the stats say of misses, of the backing mount and of health, and the daemon's own log."""

import errno
import os
import signal

import pytest

from rig.wait import wait_until
from support.files import KIB, MIB, fails_with, put, read_at


def reason_for(larder, name):
    """Opens a file, and returns the reason that this adds to the stats. None stands for a hit."""
    before = larder.stats()["miss_reasons"]
    os.close(os.open(larder / name, os.O_RDONLY))
    stats = larder.stats()
    assert sum(stats["miss_reasons"].values()) == stats["misses"]
    return next((reason for reason, count in stats["miss_reasons"].items()
                 if count > before[reason]), None)


def wait_closed(larder, name):
    """A copy that is evicted while it is open lasts until the kernel has told of the close."""
    wait_until(lambda: larder.state(name) == "absent", f"{name} has left the cache")


@pytest.mark.core
def test_each_miss_has_its_reason(origin, mount, cli):
    for name in ("read", "warmed", "changed", "scratch.tmp"):
        put(origin / name, 10 * KIB)
    put(origin / "part", 40 * MIB)
    put(origin / "huge", 50 * MIB)
    larder = mount(cache_exclude="*.tmp", cache_max_file_size="45M", prefetch_mode="off")

    assert [reason_for(larder, "read") for _ in range(2)] == ["first", "first"]
    larder.fetch("read")
    assert reason_for(larder, "read") is None
    assert reason_for(larder, "scratch.tmp") == "excluded"
    assert reason_for(larder, "huge") == "too_large"
    read_at(larder / "part", 0, 10)
    wait_until(lambda: larder.state("part") == "partial", "a chunk is stored")
    assert reason_for(larder, "part") == "partial"

    larder.fetch("changed")
    put(origin / "changed", 11 * KIB)
    cli("refresh", larder / "changed")
    cli("warm", larder / "warmed")
    (larder / "written").write_bytes(b"new")
    cli("evict", larder / "read", larder / "warmed", larder / "written")
    larder.remount()
    assert reason_for(larder, "changed") == "changed"
    assert {reason_for(larder, name) for name in ("read", "warmed", "written")} == {"evicted"}
    larder.fetch("changed")
    cli("evict", larder / "changed")
    wait_closed(larder, "changed")
    assert reason_for(larder, "changed") == "evicted"


def test_a_cache_without_room_says_so(origin, mount, ram):
    put(origin / "file", 10 * KIB)
    larder = mount(cache_dir=ram / "cache", cache_size="64M", cache_min_free="2G")
    wait_until(lambda: (larder / "file").read_bytes() and reason_for(larder, "file") == "no_room",
               "a miss is put down to the disk")
    assert "cache.min_free" in larder.stats()["health"]


def test_a_cache_that_is_too_small_says_so(origin, mount):
    for number in range(60):
        put(origin / str(number), 64 * KIB)
    larder = mount(cache_size="1M", policy_name="lru", prefetch_mode="off")

    def read_all():
        for number in range(60):
            (larder / str(number)).read_bytes()
        return larder.stats()["health"]

    assert read_all() == "fine"
    wait_until(lambda: "too small" in read_all(), "the health tells of the evictions")


def test_calls_on_the_backing_mount_are_counted(origin, mount, line):
    put(origin / "file", 10 * KIB)
    put(origin / "other", 1)
    larder = mount(line.mountpoint, prefetch_mode="off")
    larder.fetch("file")
    (larder / "new").write_bytes(bytes(100 * KIB))
    assert not (larder / "missing").exists()
    stats = larder.stats()
    assert stats.items() >= {
        "written_bytes": 100 * KIB, "backing_reads": 1, "backing_errors": 0, "health": "fine",
        "pid": larder.pid, "restarts": 0, "cache_dir": str(larder.cache_dir)}.items()
    assert stats["backing_writes"] >= 1 and stats["backing_metadata_calls"] >= 3
    assert stats["backing_calls"] == sum(
        stats[f"backing_{kind}"] for kind in ("reads", "writes", "metadata_calls"))

    with line.cut():
        with fails_with(errno.EIO):
            (larder / "other").read_bytes()
        assert larder.stats()["backing_errors"] >= 1
        assert larder.stats()["health"].startswith("the backing mount is down; ")
    wait_until(lambda: larder.stats()["health"] == "fine", "the outage is over")
    wait_until(lambda: larder.stats()["backing_in_flight"] == 0, "no call is left")


def test_the_log_follows_its_settings_at_a_reload(tmp_path, origin, mount, cli):
    for name in ("quiet", "loud\n"):
        put(origin / name, 1)
    log, moved = tmp_path / "larder.log", tmp_path / "moved.log"
    larder = mount(start=False, prefetch_mode="off")
    larder.config = tmp_path / "larder.conf"
    larder.config.write_text("[log]\nfile = larder.log\nlevel = warning\n")
    larder.start().fetch("quiet")
    assert (log.read_text(), log.stat().st_mode & 0o777) == ("", 0o600)

    log.rename(moved)
    larder.config.write_text("[log]\nfile = larder.log\nlevel = debug\n")
    os.kill(larder.pid, signal.SIGHUP)
    wait_until(lambda: log.exists() and "info: reloaded" in log.read_text(), "the log is reopened")
    larder.fetch("loud\n")
    assert f"Z larder[{larder.pid}]: debug: miss (first): loud\\x0a\n" in log.read_text()
    assert moved.read_text() == ""

    for bad in (tmp_path / "missing/log", larder / "log", origin / "log"):
        larder.config.write_text(f"[log]\nfile = {bad}\n")
        assert "log.file" in cli("reload", larder.mountpoint, status=None).stderr
    assert log.read_text().count("error: not reloaded") == 3


def test_a_full_log_is_rotated(tmp_path, mount):
    log = tmp_path / "larder.log"
    log.touch()
    os.truncate(log, 16 * MIB)
    mount(log_file=log)
    assert "info: mounted" in log.read_text() and log.stat().st_size < KIB
    assert (tmp_path / "larder.log.1").stat().st_size == 16 * MIB
