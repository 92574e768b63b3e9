"""Torn and missing copies, a damaged database, and `larder check`."""

import contextlib
import os
import pty
import resource
import shutil
import subprocess

import pytest

from support.cache import assert_hit, copies, copy_holding
from support.files import (KIB, MIB, append, assert_same_tree, noise, opened, patched, put,
                           reread, snapshot, write_at)

pytestmark = pytest.mark.memory

SIZE = 2 * MIB + 300

TEARS = {
    "first-byte": lambda copy: write_at(copy, 0, bytes([copy.read_bytes()[0] ^ 1])),
    "last-bytes": lambda copy: write_at(copy, SIZE - 8, noise(8)),
    "zeroed-page": lambda copy: write_at(copy, MIB, bytes(4 * KIB)),
    "all-zeros": lambda copy: copy.write_bytes(bytes(SIZE)),
    "short": lambda copy: os.truncate(copy, MIB),
    "empty": lambda copy: os.truncate(copy, 0),
}


def cache_files(origin, larder, names):
    """Leaves the files cached and the mount stopped. Returns their contents by name."""
    files = {name: put(origin / name, SIZE) for name in names}
    for name in files:
        larder.fetch(name)
    larder.stop()
    return files


def tear(larder, contents, how="zeroed-page"):
    copy = copy_holding(larder, contents)
    before = copy.stat()
    TEARS[how](copy)
    os.utime(copy, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize("option", ["rw", "ro"])
@pytest.mark.parametrize("idle_mounts", [0, 3])
def test_torn_copies_are_caught_however_late_they_are_opened(origin, mount, option, idle_mounts):
    larder = mount(origin, option, backing_ttl="forever")
    files = cache_files(origin, larder, [*TEARS, "whole"])
    larder.start().kill()
    for how in TEARS:
        tear(larder, files[how], how)

    larder.start()
    for _ in range(idle_mounts):
        larder.remount()
    for how in TEARS:
        assert larder.fetch(how) == files[how]
    assert_hit(larder, "whole", files["whole"])


def test_a_write_does_not_bless_a_torn_copy(origin, larder):
    contents = cache_files(origin, larder, ["file"])["file"]
    larder.start().kill()
    tear(larder, contents)
    write_at(larder.start() / "file", MIB + 8 * KIB, b"in the torn chunk")
    assert reread(larder / "file") == patched(contents, MIB + 8 * KIB, b"in the torn chunk")


@pytest.mark.parametrize("option", ["rw", "ro"])
def test_verify_always_catches_rot_after_a_clean_stop(origin, mount, option):
    larder = mount(origin, option, cache_verify="always")
    files = cache_files(origin, larder, TEARS)
    for _ in range(2):
        for how in TEARS:
            tear(larder, files[how], how)
        larder.start()
        for how in TEARS:
            assert larder.fetch(how) == files[how]
        larder.stop()


@pytest.mark.parametrize("mounted", [False, True])
@pytest.mark.parametrize("loss", ["deleted", "truncated", "data/ deleted"])
def test_lost_copies_are_fetched_again(origin, larder, loss, mounted):
    files = cache_files(origin, larder, ["read", "written"])
    if mounted:
        assert_same_tree(larder.start(), origin)
    if loss == "data/ deleted":
        shutil.rmtree(larder.cache_dir / "data")
    for copy in copies(larder):
        if loss == "deleted":
            copy.unlink()
        else:
            os.truncate(copy, 100)
    if not mounted:
        larder.start()

    append(larder / "written", b"more")
    assert reread(larder / "read") == files["read"]
    assert reread(larder / "written") == files["written"] + b"more"
    larder.remount()
    assert larder.fetch("read") == files["read"]
    assert_hit(larder, "read", files["read"])


def scribble(path):
    write_at(path, path.stat().st_size // 2, b"\xff" * 32)


@pytest.mark.parametrize("pattern, damage", [
    ("db", shutil.rmtree),
    ("db/CURRENT", os.unlink),
    ("db/MANIFEST-*", scribble),
    ("db/*.sst", os.unlink),
    ("db/*.sst", lambda path: write_at(path, 20, b"\xff" * 32)),
    ("db/*.sst", lambda path: os.truncate(path, 10)),
    ("db/*", lambda path: path.write_bytes(noise(1000))),
], ids=["deleted", "no-current", "bad-manifest", "no-tables", "bad-tables", "short-tables",
        "garbage"])
def test_a_damaged_database_costs_only_speed(origin, larder, cli, pattern, damage):
    files = cache_files(origin, larder, ["a", "b", "directory/c"])
    larder.start().stop()  # by now the records are in tables, not just in the log
    victims = list(larder.cache_dir.glob(pattern))
    assert victims
    for path in victims:
        damage(path)
    put(origin / "0-takes-the-first-id", SIZE)
    larder.settings["backing.ttl"] = 0

    assert_same_tree(larder.start(), origin)
    larder.remount()
    assert_same_tree(larder, origin)
    larder.fetch("a")
    larder.remount()
    assert_hit(larder, "a", files["a"])
    larder.stop()
    cli("check", larder.cache_dir)


def test_losing_the_end_of_the_log_serves_no_old_version(origin, mount):
    larder = mount(backing_ttl="forever")
    cache_files(origin, larder, ["a", "b"])
    larder.start()
    write_at(larder / "a", 5, b"changed")
    (larder / "b").unlink()
    (larder / "c").write_bytes(noise(SIZE))
    larder.kill()
    for log in larder.cache_dir.glob("db/*.log"):
        os.truncate(log, log.stat().st_size // 2)
    assert_same_tree(larder.start(), origin)


def test_check_passes_a_sound_cache(origin, larder, cli):
    files = cache_files(origin, larder, ["a", "b"])
    assert cli("check", larder.cache_dir).stderr == ""
    cli("check", "--repair", larder.cache_dir)
    cli("check", larder.start().mountpoint)
    assert_hit(larder, "a", files["a"])


@pytest.mark.parametrize("mounted", [False, True])
@pytest.mark.parametrize("fault", ["torn", "missing"])
def test_check_finds_damage_and_repairs_only_when_asked(origin, larder, cli, fault, mounted):
    files = cache_files(origin, larder, ["bad", "good"])
    if mounted:
        larder.start()
    if fault == "torn":
        tear(larder, files["bad"])
    else:
        copy_holding(larder, files["bad"]).unlink()
    target = larder.mountpoint if mounted else larder.cache_dir

    before = snapshot(larder.cache_dir / "data")
    cli("check", target, status=1)
    assert snapshot(larder.cache_dir / "data") == before
    cli("check", "--repair", target)
    cli("check", target)

    if not mounted:
        larder.start()
    assert reread(larder / "bad") == files["bad"]
    assert_hit(larder, "good", files["good"])


def test_check_finds_orphans_and_a_damaged_database(origin, larder, cli):
    cache_files(origin, larder, ["file"])
    [copy] = copies(larder)
    orphan = copy.with_name("7" + copy.name[1:])
    for damage in (lambda: orphan.write_bytes(b"orphan"),
                   lambda: (larder.cache_dir / "db/CURRENT").write_bytes(b"garbage")):
        damage()
        cli("check", larder.cache_dir, status=1)
        cli("check", "--repair", larder.cache_dir)
        cli("check", larder.cache_dir)
        assert not orphan.exists()
    assert_same_tree(larder.start(), origin)


def test_check_shows_progress_on_a_terminal(origin, larder, cli):
    cache_files(origin, larder, ["a", "b"])
    master, terminal = pty.openpty()
    cli("check", larder.cache_dir, capture_output=False, stdout=subprocess.PIPE, stderr=terminal)
    os.close(terminal)
    shown = b""
    with open(master, "rb", buffering=0) as screen, contextlib.suppress(OSError):
        while more := screen.read(4096):
            shown += more
    assert b"%" in shown and b"\r" in shown


@contextlib.contextmanager
def spare_descriptors(larder, count):
    """Leaves the daemon room for at most `count` more."""
    used = {int(name) for name in os.listdir(f"/proc/{larder.pid}/fd")}
    free = [number for number in range(max(used) + count + 2) if number not in used]
    before = resource.prlimit(larder.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(larder.pid, resource.RLIMIT_NOFILE, (free[count], before[1]))
    try:
        yield
    finally:
        resource.prlimit(larder.pid, resource.RLIMIT_NOFILE, before)


@pytest.mark.parametrize("option", ["rw", "ro"])
def test_a_copy_that_could_not_be_verified_is_neither_dropped_nor_trusted(origin, mount, option):
    larder = mount(origin, option, cache_verify="always", backing_ttl="forever")
    files = cache_files(origin, larder, ["torn", "whole"])
    tear(larder, files["torn"])
    larder.start()
    for name, contents in files.items():
        (larder / name).stat()
        with contextlib.ExitStack() as stack:
            with spare_descriptors(larder, 0):
                descriptor = stack.enter_context(opened(larder / name))
            assert os.read(descriptor, SIZE) == contents
    assert_hit(larder, "whole", files["whole"])
    assert larder.fetch("torn") == files["torn"]


def test_check_does_not_take_a_want_of_descriptors_for_damage(origin, larder, cli):
    contents = cache_files(origin, larder, ["file"])["file"]
    assert_hit(larder.start(), "file", contents)
    with spare_descriptors(larder, 1):  # for the command's connection
        result = cli("check", "--repair", larder.mountpoint, status=1)
    assert "Too many open files" in result.stderr
    assert_hit(larder, "file", contents)
