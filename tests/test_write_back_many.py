"""Write-back with more pending files than stay in RAM, and while its journal is rewritten."""

import contextlib
import errno
import os
from pathlib import Path

import pytest

from rig.wait import wait_until
from support.cache import wait_for_stat
from support.faults import HOLD, inject_faults
from support.files import MIB, fails_with, opened, put, reread
from support.power import Power
from support.processes import Background
from support.write_back import contents, crash, write_and_fsync

LOADED = 512 + 64  # the most idle files that stay in RAM
CELL = 512


def spill_file(larder):
    """A path to the file without a name that has the unloaded files."""
    for link in Path(f"/proc/{larder.pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            if os.readlink(link).startswith(f"{larder.cache_dir}/pending/#"):
                return link
    raise FileNotFoundError("the daemon has no spill file")


def unloaded_bytes(larder):
    return spill_file(larder).stat().st_size


def push_out(larder):
    """Makes so many files that the earlier ones are unloaded. Returns their contents."""
    (larder / "filler").mkdir()
    names = [f"filler/{number}" for number in range(LOADED + 100)]
    for name in names:
        os.close(os.open(larder / name, os.O_WRONLY | os.O_CREAT))
    wait_until(lambda: unloaded_bytes(larder) >= 100 * CELL, "the oldest files are unloaded")
    return dict.fromkeys(names, b"")


@pytest.mark.core
def test_unloaded_files_are_shown_changed_and_sent(origin, back, cli):
    for name in "edited", "gone/removed", "renamed/removed":
        put(origin / name, b"old")
    larder = back(backing_ttl=0)
    for directory in "new", "dropped", "synced":
        (larder / directory).mkdir()
    names = ["edited", "new/read", "new/moved", "new/replaced", "new/unlinked", "new/listed",
             "dropped/file", "synced/file", "synced/other", "new/" + "n" * 255]
    files = {name: name.encode() for name in names}
    for name, data in files.items():
        (larder / name).write_bytes(data)
    os.setxattr(larder / "new/read", "user.key", b"value")
    for directory in "gone", "renamed":
        (larder / directory / "removed").unlink()
    files |= push_out(larder)

    assert sorted(os.listdir(larder / "new")) == sorted(n[4:] for n in names if n[:4] == "new/")
    assert os.listdir(larder / "gone") == []
    with fails_with(errno.ENOTEMPTY):
        (larder / "synced").rmdir()
    assert reread(larder / "new/read") == b"new/read"
    assert os.getxattr(larder / "new/read", "user.key") == b"value"
    (larder / "new/moved").replace(larder / "new/replaced")
    files["new/replaced"] = files.pop("new/moved")
    (larder / "new/unlinked").unlink()
    (larder / "gone").rmdir()
    (larder / "renamed").rename(larder / "empty")
    cli("pending", "--discard", larder / "dropped")
    del files["new/unlinked"], files["dropped/file"]
    cli("sync", larder / "synced/file")
    assert os.listdir(origin / "synced") == ["file"]

    crash(larder)
    wait_until(lambda: unloaded_bytes(larder), "files are unloaded after the mount")
    cli("pending", "--discard", larder / "filler")
    larder.sync()
    assert contents(origin) == {name: data for name, data in files.items() if data}
    assert sorted(os.listdir(origin)) == ["edited", "empty", "new", "synced"]
    assert (larder.stats()["pending_files"], larder.stats()["pending_bytes"]) == (0, 0)
    wait_until(lambda: not unloaded_bytes(larder), "the disk space is given back")


def test_files_that_pile_up_in_an_outage_arrive_unasked(origin, line, back):
    larder = back(line, write_delay=0, backing_ttl="forever")
    os.listdir(larder.mountpoint)
    with line.cut():
        (larder / "first").write_bytes(b"first")
        wait_for_stat(larder, "backing_state", lambda state: state == "down")
        files = push_out(larder) | {"first": b"first"}
    wait_for_stat(larder, "pending_files", lambda count: count == 0)
    assert contents(origin) == files


def test_a_file_that_cannot_be_loaded_is_not_taken_for_absent(origin, back, cli):
    larder = back(backing_ttl=0, start=False)
    seam = inject_faults(larder).pending
    (larder.start() / "file").write_bytes(b"bytes")
    push_out(larder)
    seam.arm(errno.EIO)
    with fails_with(errno.EIO, errno.ESTALE):
        reread(larder / "file")
    cli("sync", larder / "file", status=1)
    seam.disarm()
    cli("unmount", "--timeout", "0", larder.mountpoint, status=None)
    larder.wait()
    cli("pending", "--discard", larder.start() / "filler")
    larder.sync()
    assert reread(origin / "file") == b"bytes"


def test_a_writer_does_not_wait_for_files_that_cannot_be_loaded(origin, back):
    larder = back(write_max_pending="1M")
    (larder / "file").write_bytes(b"x" * MIB)
    files = push_out(larder) | {"file": b"x" * MIB}
    os.truncate(spill_file(larder), 0)
    with opened(larder / "scratch", os.O_WRONLY | os.O_CREAT) as scratch:
        (larder / "scratch").unlink()
        with fails_with(errno.ENOSPC):
            Background(os.write, scratch, b"more").result()
    crash(larder)
    larder.sync()
    assert contents(origin) == files


def test_files_that_are_loaded_hold_up_no_older_change(origin, back):
    put(origin / "old", b"bytes")
    larder = back(write_delay="2s")
    (larder / "filler").mkdir()
    paths = [larder / f"filler/{number}" for number in range(LOADED + 100)]
    for path in paths:
        path.touch()

    def has_arrived():
        """Each file is read while it is unloaded and not yet due, and soon changed again."""
        for number, path in enumerate(paths):
            reread(path)
            paths[number - 10].chmod(0o600)
        return (origin / "new").exists()

    (larder / "old").rename(larder / "new")
    wait_until(has_arrived, "the rename is sent")


def hold_a_rewrite(larder, seam, step):
    """Makes the journal outgrow 4 MiB, and holds the rewrite at a step that follows its frame."""
    journal = larder.cache_dir / "pending/journal"
    ballast = larder / "ballast"
    ballast.touch()
    os.setxattr(ballast, "user.key", bytes(3900))
    size = 0
    with opened(journal) as old:
        while size <= 4 * MIB:
            seam.arm(HOLD, 2 + step, lasting=False)
            ballast.chmod(0o600)
            size = os.fstat(old).st_size
    wait_until(lambda: seam.calls >= seam.first, "the rewrite has got that far")
    return journal


@pytest.mark.parametrize("step, end", [(1, "finish"), (3, "finish"), (4, "kill"), (5, "kill"),
                                       (5, "cut")])
def test_changes_go_on_while_the_journal_is_rewritten(origin, back, step, end):
    """The steps are a sync, the header, a second sync, the rename and the directory's sync."""
    larder = back(start=False)
    seam = inject_faults(larder).pending
    power = Power(larder)
    write_and_fsync(larder.start() / "before", b"before")
    journal = hold_a_rewrite(larder, seam, step)
    Background(os.rename, larder / "before", larder / "during").result()
    if end == "finish":
        seam.disarm()
        wait_until(lambda: journal.stat().st_size < MIB, "the journal is small again")
        write_and_fsync(larder / "ballast", b"")
    larder.kill()
    seam.disarm()
    if end != "kill":
        power.cut({"names", "journal", "files"})
    larder.start().sync()
    found = {name: data for name, data in contents(origin).items() if name != "ballast"}
    assert found == {"during": b"before"} or end == "cut" and found == {"before": b"before"}
