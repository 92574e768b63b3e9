"""`larder pin` and `unpin`, and cache.pin."""

import os
import shutil

import pytest

from rig.wait import wait_until
from support.cache import assert_hit, cached_among, disk_usage, wait_for_stat
from support.files import KIB, MIB, put, read_at, reread


def is_pinned(larder, name):
    return {b"0": False, b"1": True}[os.getxattr(larder / name, "user.larder.pinned")]


def flood(origin, larder):
    """Reads twice what a cache of 2M holds, each file twice."""
    for number in range(16):
        if not (origin / f"flood/{number}").exists():
            put(origin / f"flood/{number}", 256 * KIB)
        reread(larder / f"flood/{number}")
        reread(larder / f"flood/{number}")


def test_a_pin_outlasts_floods_remounts_and_renames(origin, mount, cli):
    contents = put(origin / "d/file", MIB)
    larder = mount(cache_size="2M", policy_name="lru")
    assert not is_pinned(larder, "d/file")
    assert cli("pin", larder / "d").stdout == "pinned 1 file (1.0 MiB); fetched 1 file (1.0 MiB)\n"
    flood(origin, larder)
    assert disk_usage(larder) <= 2 * MIB
    (larder / "d/file").rename(larder / "d/moved")
    (larder / "d").rename(larder / "e")
    larder.remount()
    flood(origin, larder)
    assert is_pinned(larder, "e/moved")
    assert (larder.stats()["pinned_files"], larder.stats()["pinned_bytes"]) == (1, MIB)
    assert_hit(larder, "e/moved", contents)

    assert cli("unpin", larder.mountpoint).stdout == "unpinned 1 file (1.0 MiB)\n"
    assert larder.state("e/moved") == "cached"
    flood(origin, larder)
    assert larder.state("e/moved") == "absent"
    larder.remount()
    assert not is_pinned(larder, "e/moved")


@pytest.mark.core
def test_a_pin_passes_to_each_new_version(origin, mount, cli):
    put(origin / "file", 100 * KIB)
    larder = mount(cache_size="2M", backing_ttl=0)
    cli("pin", larder / "file")
    contents = put(origin / "file", 200 * KIB)
    larder.wait_cached("file")  # though nobody reads it
    wait_for_stat(larder, "pinned_bytes", lambda size: size == 200 * KIB)
    assert_hit(larder, "file", contents)

    (larder / "draft").write_bytes(b"as an editor saves")
    (larder / "draft").rename(larder / "file")
    flood(origin, larder)
    assert is_pinned(larder, "file") and larder.stats()["pinned_files"] == 1
    assert_hit(larder, "file", b"as an editor saves")

    (larder / "file").unlink()
    assert (larder.stats()["pinned_files"], larder.stats()["pinned_bytes"]) == (0, 0)


@pytest.mark.core
def test_pinned_files_read_while_the_backing_mount_is_down(origin, remote, mount, cli):
    files = {"a/b/file": put(origin / "a/b/file", 2 * MIB), "a/empty": put(origin / "a/empty", 0)}
    larder = mount(remote, "ro", backing_ttl="1ms")
    cli("pin", larder / "a")
    larder.stop()
    remote.stop()
    larder.start()
    for name, contents in files.items():
        assert reread(larder / name) == contents
    assert os.listdir(larder.mountpoint) == ["a"]
    assert "2 of 2 files, 2 pinned" in cli("status", larder / "a/b/file", larder / "a").stdout
    assert "backing mount is down" in cli("refresh", larder / "a", status=1).stderr
    assert "unpinned 2 files" in cli("unpin", larder / "a").stdout


def test_pinned_names_are_never_forgotten(origin, mount, cli):
    put(origin / "pinned/empty", 0)  # it has no copy to keep its name
    for number in range(20):
        put(origin / f"other/{number}", 0)
    larder = mount(cache_max_names=0)
    cli("pin", larder / "pinned")
    cli("status", larder / "other")
    shutil.rmtree(origin / "other")
    # While its listing is remembered, it seems to be there still.
    wait_until(lambda: "20 files" not in cli("status", larder / "other", status=None).stdout,
               "the other names are forgotten")
    assert is_pinned(larder, "pinned/empty")


def test_more_than_fits_is_refused(tmp_path, origin, mount, cli):
    put(origin / "first", 2 * MIB)
    names = [f"d/{number}" for number in range(3)]
    for name in names:
        put(origin / name, MIB)
    larder = mount(start=False)
    larder.config = tmp_path / "larder.conf"
    larder.config.write_text("[cache]\nsize = 4M\n")
    larder.start()
    cli("pin", larder / "first", larder / "first")
    message = cli("pin", larder / "d", status=1).stderr
    assert all(size in message for size in ("3.0 MiB", "3.8 MiB", "2.0 MiB"))
    assert cached_among(larder, names) == [] and larder.stats()["pinned_files"] == 1

    larder.config.write_text("[cache]\nsize = 1M\n")
    assert "2.0 MiB are pinned" in cli("reload", larder.mountpoint, status=2).stderr


def test_pins_made_under_a_larger_size_wait_for_room(tmp_path, origin, mount, cli):
    def set_size(size):
        larder.config.write_text(f"[cache]\nsize = {size}\n")

    def wait_for_pinned(count):
        wait_until(lambda: (larder.stats()["pinned_bytes"], larder.stats()["cached_bytes"])
                   == (count * MIB, count * MIB) and len(cached_among(larder, names)) == count,
                   f"just {count} pinned files are cached")

    files = {f"d/{number}": put(origin / f"d/{number}", MIB) for number in range(5)}
    names = list(files)
    larder = mount(start=False, prefetch_mode="off")
    larder.config = tmp_path / "larder.conf"
    set_size("8M")
    larder.start()
    cli("pin", larder / "d")
    set_size("2500K")
    larder.remount()
    assert "5.0 MiB are pinned" in larder.log()
    wait_for_pinned(2)
    kept = cached_among(larder, names)
    assert all((larder / name).read_bytes() == contents for name, contents in files.items())
    assert all(is_pinned(larder, name) for name in names)
    assert set(kept) <= set(cached_among(larder, names))

    cli("unpin", larder / kept[0])
    wait_for_pinned(2)
    set_size("8M")
    cli("reload", larder.mountpoint)
    wait_for_pinned(4)
    assert kept[0] not in cached_among(larder, names)


def test_pins_outlast_a_kill_and_a_lost_copy(origin, larder, cli):
    contents = put(origin / "file", 100 * KIB)
    cli("pin", larder / "file")
    larder.kill()
    larder.start()
    assert is_pinned(larder, "file")
    larder.wait_cached("file")
    for copy in larder.cache_dir.glob("data/*/*"):
        copy.write_bytes(b"damaged")
    cli("check", "--repair", larder.mountpoint)
    larder.wait_cached("file")
    assert_hit(larder, "file", contents)


@pytest.mark.core
def test_the_setting_pins(tmp_path, origin, mount, cli):
    put(origin / "early.db", 100 * KIB)
    contents = put(origin / "peeked.db", MIB + 1)
    put(origin / "huge.db", 3 * MIB)
    larder = mount(start=False, cache_size="2M", policy_name="lru")
    larder.config = tmp_path / "larder.conf"
    larder.config.write_text("")
    larder.start().fetch("early.db")
    larder.config.write_text("[cache]\npin = *.db\n")
    cli("reload", larder.mountpoint)
    wait_until(lambda: is_pinned(larder, "early.db"), "what is cached is pinned")
    read_at(larder / "peeked.db", 0, 10)
    larder.wait_cached("peeked.db")
    reread(larder / "huge.db")
    larder.wait_logged("do not fit")
    assert not is_pinned(larder, "huge.db")
    flood(origin, larder)
    assert larder.state("early.db") == "cached"
    assert_hit(larder, "peeked.db", contents)
    assert "2 still pinned by cache.pin" in cli("unpin", larder.mountpoint).stdout

    cli("pin", larder / "early.db")
    larder.config.write_text("")
    larder.remount()
    wait_for_stat(larder, "pinned_files", lambda count: count == 1)
    assert is_pinned(larder, "early.db") and not is_pinned(larder, "peeked.db")


def test_a_pin_that_outgrows_the_cache_pushes_nothing_out(origin, mount, cli):
    put(origin / "pinned", KIB)
    put(origin / "large", 5 * MIB)
    other = put(origin / "other", MIB)
    larder = mount(cache_size="4M")
    cli("pin", larder / "pinned")
    larder.fetch("other")
    os.rename(larder / "large", larder / "pinned")
    larder.remount()
    assert_hit(larder, "other", other)


def test_a_file_can_be_pinned_after_the_link_that_was_read_has_gone(origin, larder, cli):
    put(origin / "first", KIB)
    larder.fetch("first")
    os.link(larder / "first", larder / "second")
    os.unlink(larder / "first")
    larder.remount()
    cli("pin", larder / "second")
    assert os.getxattr(larder / "second", "user.larder.pinned") == b"1"


@pytest.mark.parametrize("command", ["warm", "pin"])
def test_nothing_is_evicted_for_files_that_cannot_come(origin, remote, mount, cli, command):
    cached = put(origin / "cached", 3 * MIB)
    put(origin / "cold", 3 * MIB)
    larder = mount(remote, cache_size="4M")
    os.listdir(larder.mountpoint)
    larder.fetch("cached")
    larder.stop()
    remote.stop()
    assert "down" in cli(command, larder.start() / "cold", status=1).stderr
    larder.remount()
    assert_hit(larder, "cached", cached)
