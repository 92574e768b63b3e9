"""write.mode = back: either side changes a file while it is being sent, or after a failed send."""

import contextlib
import itertools
import os
import signal
import stat
import subprocess
import threading
import time

import pytest

from rig.sshfs import SFTP_SERVER, UNCACHED, Sshfs
from rig.wait import wait_until
from support import disks
from support.faults import KILL, inject_faults
from support.files import KIB, MIB, noise, opened, patched, put, read_at, reread, write_at
from support.processes import Background
from support.write_back import contents, crash, pending, uploading, with_conflicts_marked

OLD, OURS = noise(8 * KIB, seed=1), noise(3 * MIB, seed=2)
THEIRS = b"theirs"


@pytest.mark.parametrize("they", ["replace", "remove"])
def test_our_bytes_outlast_a_file_that_goes_during_its_update(origin, remote, back, they):
    put(origin / "file", OLD)
    larder = back(remote)
    (larder / "file").write_bytes(OURS)
    with uploading(larder, remote):
        (origin / "file").unlink()
        if they == "replace":
            (origin / "file").write_bytes(THEIRS)
    assert with_conflicts_marked(origin) == \
        ({"file": THEIRS, "file.conflict": OURS} if they == "replace" else {"file": OURS})


@pytest.mark.parametrize("file", ["new", "old"])
@pytest.mark.parametrize("change", ["save", "truncate"])
def test_sync_leaves_a_version_that_was_written(origin, remote, back, file, change):
    put(origin / "old", OLD)
    larder = back(remote)
    (larder / file).write_bytes(OURS)
    with uploading(larder, remote):
        if change == "save":
            (larder / file).write_bytes(OLD[:100])
        else:
            os.truncate(larder / file, 100)
    latest = reread(larder / file)
    assert reread(origin / file) in (OURS, latest)
    larder.sync()
    assert contents(origin) == {"old": OLD} | {file: latest}


def test_our_own_half_done_update_is_no_conflict_after_a_kill(origin, remote, back):
    put(origin / "file", OLD)
    larder = back(remote)
    (larder / "file").write_bytes(OURS)
    with uploading(larder, remote, status=1):
        larder.kill()
    (larder.start() / "file").write_bytes(b"saved again")
    crash(larder)
    larder.sync()
    assert contents(origin) == {"file": b"saved again"}


@pytest.fixture
def half_sent(origin, back, cli):
    """A mount whose edit of a file has met a full disk, which has room again by now."""
    disks.tmpfs(origin, "size=1M")
    put(origin / "file", OLD)
    larder = back()
    larder.fetch("file")
    with opened(larder / "file", os.O_WRONLY) as descriptor:
        os.pwrite(descriptor, b"our head", 0)
        os.pwrite(descriptor, OURS, len(OLD))
    cli("sync", larder.mountpoint, status=1)
    subprocess.run(["mount", "-o", "remount,size=16M", origin], check=True)
    return larder


def test_our_own_half_done_update_is_no_conflict_after_a_refusal(origin, half_sent):
    (half_sent / "file").write_bytes(b"smaller")
    half_sent.sync()
    assert contents(origin) == {"file": b"smaller"}


def test_their_edit_of_our_half_done_update_stays(origin, half_sent):
    write_at(origin / "file", 0, THEIRS)
    theirs = reread(origin / "file")
    half_sent.sync()
    assert with_conflicts_marked(origin) == \
        {"file": theirs, "file.conflict": patched(OLD, 0, b"our head") + OURS}


def test_a_half_done_update_is_shown_and_is_discarded_only_by_force(half_sent, cli):
    assert pending(half_sent)["file"]["partial"]
    assert "half written" in cli("pending", half_sent.mountpoint).stdout
    complaint = cli("pending", "--discard", half_sent.mountpoint, status=1).stderr
    assert f"{half_sent / 'file'} is half written" in complaint and "--force" in complaint
    assert list(pending(half_sent)) == ["file"]
    cli("pending", "--discard", "--force", half_sent.mountpoint)
    assert pending(half_sent) == {}


def test_a_save_with_a_backup_does_not_take_their_version_for_the_backup(origin, back):
    put(origin / "file", OLD)
    larder = back()
    (larder / "file").rename(larder / "file~")
    (larder / "file").write_bytes(OURS)
    (origin / "file").write_bytes(THEIRS)
    larder.sync()
    assert with_conflicts_marked(origin) == {"file": THEIRS, "file.conflict": OURS}


def test_their_equal_file_gets_our_attributes(origin, back):
    larder = back()
    for root in larder, origin:
        (root / "file").write_bytes(OLD)
    (larder / "file").chmod(0o700)
    os.setxattr(larder / "file", "user.key", b"value")
    larder.sync()
    assert stat.S_IMODE((origin / "file").stat().st_mode) == 0o700
    assert os.getxattr(origin / "file", "user.key") == b"value"


def test_a_refused_attribute_holds_back_no_name(tmp_path, origin, back, cli, cleanup):
    server = tmp_path / "server"
    server.write_text(f"#!/bin/sh\nexec {SFTP_SERVER} -P setstat,fsetstat\n")
    server.chmod(0o755)
    remote = Sshfs(origin, tmp_path / "sshfs", UNCACHED)
    remote.server = server
    larder = back(cleanup.enter_context(remote))
    (larder / "draft").write_bytes(OLD)
    os.chown(larder / "draft", 5001, 5001)
    cli("sync", larder.mountpoint, status=1)
    (larder / "draft").rename(larder / "final")
    cli("sync", larder.mountpoint, status=1)
    assert contents(origin) == {"final": OLD}
    assert pending(larder)["final"]["change"] == "attributes"


def test_a_file_that_was_sent_waits_for_its_directorys_rename(origin, line, back, cli):
    (origin / "old").mkdir()
    larder = back(line)
    descriptor = os.open(larder / "old/file", os.O_WRONLY | os.O_CREAT, 0o444)
    os.write(descriptor, OLD)
    larder.sync()
    (larder / "old").rename(larder / "new")
    with line.cut():
        cli("sync", larder.mountpoint, status=1)
        larder.kill()
    with contextlib.suppress(OSError):
        os.close(descriptor)
    larder.start().sync()
    assert contents(origin) == {"new/file": OLD}


@pytest.mark.parametrize("data", [OLD, THEIRS], ids=["equal", "other"])
@pytest.mark.parametrize("name", ["file", "émigré"])
def test_a_name_is_freed_before_another_spelling_takes_it(origin, oddfs, back, cli, name, data):
    larder = back(oddfs("caseless"))
    put(origin / name, b"first")
    (larder / name).write_bytes(OLD)
    cli("sync", larder / name.upper())
    assert contents(origin) == {name: OLD}
    (larder / name).write_bytes(OLD)
    (larder / name).unlink()
    assert not (larder / name.title()).exists()
    (larder / name.title()).write_bytes(data)
    cli("sync", larder / name.title())
    larder.sync()
    assert contents(origin) == {name.title(): data}


def test_a_change_that_goes_through_waits_for_the_removal_of_another_spelling(origin, oddfs, back):
    put(origin / "file", b"first")
    larder = back(oddfs("caseless"), write_through="FILE")
    (larder / "file").write_bytes(OLD)
    (larder / "file").unlink()
    (larder / "FILE").write_bytes(b"through")
    larder.sync()
    assert (contents(origin), larder.stats()["conflicts"]) == ({"FILE": b"through"}, 0)


def test_readers_below_a_directory_do_not_hold_up_its_rename(origin, remote, back, cli):
    for number in range(6):
        put(origin / f"old/{number}", 1)
    larder = back(remote, backing_ttl=0)
    (larder / "old").rename(larder / "new")
    remote.link.shape(round_trip=0.005)
    done = threading.Event()

    def keep_looking(number):
        while not done.is_set():
            os.stat(str(number), dir_fd=directory)

    with opened(larder / "new") as directory:
        requests = remote.link.requests
        readers = [Background(keep_looking, number) for number in range(6)]
        wait_until(lambda: remote.link.requests > requests + 30, "the readers are at work")
        result = cli("sync", "--timeout", "30s", larder.mountpoint, status=None)
        done.set()
        for reader in readers:
            reader.result()
    assert (result.returncode, os.listdir(origin)) == (0, ["new"])


def test_sync_of_a_path_waits_until_its_directory_has_left(origin, back, cli):
    put(origin / "old/file", OLD)
    larder = back()
    (larder / "old").rename(larder / "new")
    cli("sync", larder / "old/file")
    assert contents(origin) == {"new/file": OLD}


def test_discard_says_when_a_directory_cannot_have_its_name_back(origin, back, cli):
    put(origin / "old/file", OLD)
    larder = back()
    (larder / "old").rename(larder / "new")
    (larder / "old").mkdir()
    (larder / "new/file").rename(larder / "file")
    assert "old name" in cli("pending", "--discard", larder / "new", status=1).stderr


def test_an_edited_file_is_exported_under_each_of_its_names(tmp_path, origin, back, cli):
    put(origin / "file", OLD)
    larder = back()
    (larder / "file").write_bytes(OURS)
    os.link(larder / "file", larder / "link")
    cli("pending", "--export", tmp_path / "export", larder.mountpoint)
    assert contents(tmp_path / "export") == {"file": OURS, "link": OURS}


def test_a_file_that_an_object_store_got_empty_is_filled_later(origin, bucket, back):
    larder = back(bucket)
    with open(larder / "file", "wb", buffering=0) as file:
        larder.sync()
        file.write(OLD)
    larder.sync()
    assert contents(origin) == {"file": OLD}


def test_a_file_of_the_same_size_that_takes_the_name_during_an_update(origin, remote, back):
    theirs = noise(len(OURS), seed=3)
    put(origin / "file", OLD)
    larder = back(remote)
    (larder / "file").write_bytes(OURS)
    with uploading(larder, remote):
        (origin / "file").unlink()
        put(origin / "file", theirs)
    assert with_conflicts_marked(origin) == {"file": theirs, "file.conflict": OURS}
    assert reread(larder / "file") == theirs


@pytest.mark.parametrize("who", ["we", "they"])
def test_a_file_is_edited_after_its_update_was_killed(origin, remote, back, who):
    put(origin / "file", OLD)
    larder = back(remote)
    larder.fetch("file")
    write_at(larder / "file", 0, b"our head")
    write_at(larder / "file", len(OLD), OURS)
    ours = patched(OLD, 0, b"our head") + OURS
    with uploading(larder, remote, status=1):
        larder.kill()
    larder.start()
    if who == "we":
        write_at(larder / "file", len(OLD), b"a page")
        crash(larder)
        expected = {"file": patched(ours, len(OLD), b"a page")}
    else:
        write_at(origin / "file", 0, THEIRS)
    larder.sync()
    if who == "they":
        expected = {"file": THEIRS + reread(origin / "file")[len(THEIRS):], "file.conflict": ours}
    assert with_conflicts_marked(origin) == expected


def test_a_rename_waits_for_the_bytes_written_before_it(origin, remote, back):
    put(origin / "file", OLD)
    larder = back(remote)
    (larder / "part").write_bytes(OURS)
    with uploading(larder, remote):
        write_at(larder / "part", len(OURS), b"the end")
        (larder / "part").replace(larder / "file")
    assert reread(origin / "file") in (OLD, OURS + b"the end")
    larder.sync()
    assert contents(origin) == {"file": OURS + b"the end"}


def test_a_refused_update_does_not_adopt_the_file_that_took_its_name(origin, back, cli):
    disks.tmpfs(origin, "size=1M")
    put(origin / "file", OLD)
    put(origin / "theirs", THEIRS)
    larder = back(backing_write_limit="1M")
    (larder / "file").write_bytes(OURS)
    sync = Background(lambda: cli("sync", larder.mountpoint, status=None))
    wait_until(lambda: (origin / "file").stat().st_size > len(OLD), "the update is under way")
    (origin / "file").rename(origin / "moved")
    (origin / "theirs").rename(origin / "file")
    sync.result()
    (origin / "moved").unlink()
    subprocess.run(["mount", "-o", "remount,size=16M", origin], check=True)
    larder.sync()
    assert with_conflicts_marked(origin) == {"file": THEIRS, "file.conflict": OURS}


def test_an_overwrite_while_an_update_is_prepared_is_no_conflict_after_a_kill(origin, remote, back):
    old = put(origin / "file", 4 * MIB)
    larder = back(remote, backing_write_limit="2M")
    larder.fetch("file")
    write_at(larder / "file", 0, OURS)
    remote.link.stall_after(MIB)  # while the bytes that are to be overwritten are read
    sync = subprocess.Popen([larder.binary, "sync", larder.mountpoint], stderr=subprocess.DEVNULL)
    wait_until(lambda: remote.link.holds_back_replies, "the update is being prepared")
    write_at(larder / "file", len(old) - KIB, b"early")
    remote.link.resume()
    wait_until(lambda: read_at(origin / "file", 0, KIB) == OURS[:KIB], "the update has begun")
    crash(larder)
    sync.wait()
    larder.sync()
    assert contents(origin) == {"file": patched(patched(old, 0, OURS), len(old) - KIB, b"early")}


@pytest.mark.parametrize("change", ["overwrite", "shrink"])
def test_a_file_too_large_to_copy_is_changed_after_its_update_was_killed(origin, remote, back,
                                                                         change):
    put(origin / "file", OLD)
    larder = back(remote)
    (larder / "file").write_bytes(OURS)
    os.truncate(larder / "file", 257 * MIB)
    with uploading(larder, remote, status=1):
        larder.kill()
    if change == "overwrite":
        write_at(larder.start() / "file", 0, b"page")
    else:
        os.truncate(larder.start() / "file", 4)
    os.truncate(larder / "file", len(OURS))
    crash(larder)
    larder.sync()
    assert contents(origin) == {"file": patched(OURS, 0, b"page") if change == "overwrite"
                                else OURS[:4].ljust(len(OURS), b"\0")}


def test_an_update_of_a_racy_file_is_killed_twice(origin, remote, back):
    """The second kill comes at one step after another of the resumed update."""
    (origin / "file").write_bytes(OLD)
    os.utime(origin / "file", (2**31 - 1, 2**31 - 1))  # an mtime in the future is racy
    larder = back(remote, start=False)
    seam = inject_faults(larder).pending
    larder.start().fetch("file")
    (larder / "file").write_bytes(OURS)
    with uploading(larder, remote, status=1):
        larder.kill()
    (larder.start() / "file").write_bytes(b"saved again")
    for point in range(4, 10):
        seam.arm(KILL, point, lasting=False)
        subprocess.run([larder.binary, "sync", larder.mountpoint], stderr=subprocess.DEVNULL)
        seam.disarm()
        crash(larder)
    larder.sync()
    assert contents(origin) == {"file": b"saved again"}


def test_a_file_too_large_to_copy_is_changed_while_its_update_is_checked(origin, remote, back):
    put(origin / "file", OLD)
    larder = back(remote)
    (larder / "file").write_bytes(OURS)
    os.truncate(larder / "file", 257 * MIB)
    with uploading(larder, remote, status=1):
        larder.kill()
    with opened(larder.start() / "file", os.O_WRONLY) as descriptor:
        os.pwrite(descriptor, b"far", 200 * MIB)
        remote.link.stall_after(16 * KIB)
        sync = Background(larder.sync)
        wait_until(lambda: remote.link.holds_back_replies, "the half-done update is read back")
        os.pwrite(descriptor, b"page", 0)
        remote.link.resume()
        sync.result()
    larder.sync()
    assert (larder.stats()["conflicts"], read_at(origin / "file", 0, 4)) == (0, b"page")


def kill_an_update(larder, seam, path):
    """Kills the daemon at one step after another, until the file at `path` has changed."""
    before = reread(path)
    for point in itertools.count(1):
        seam.arm(KILL, point, lasting=False)
        subprocess.run([larder.binary, "sync", larder.mountpoint], stderr=subprocess.DEVNULL)
        assert seam.disarm()
        larder.kill()
        if reread(path) != before:
            return
        larder.start()


@pytest.mark.parametrize("what", ["our write is torn", "they write zeros"])
def test_a_small_edit_is_killed(origin, back, what):
    """A kill can end a write at any page."""
    larder = back(start=False)
    seam = inject_faults(larder).pending
    put(origin / "file", OLD)
    larder.start().fetch("file")
    write_at(larder / "file", 4 * KIB - 4, b"our edit")
    ours = patched(OLD, 4 * KIB - 4, b"our edit")
    if what == "they write zeros":
        write_at(larder / "file", 6 * KIB, OLD[6 * KIB:7 * KIB])
    kill_an_update(larder, seam, origin / "file")
    if what == "our write is torn":
        write_at(origin / "file", 4 * KIB, OLD[4 * KIB:])
        expected = {"file": ours}
    else:
        write_at(origin / "file", 0, bytes(10))
        expected = {"file": reread(origin / "file"), "file.conflict": ours}
    larder.start().sync()
    assert with_conflicts_marked(origin) == expected


@pytest.mark.parametrize("change", ["replace", "remove"])
def test_a_slow_close_does_not_come_between_the_check_and_the_change(tmp_path, origin, back,
                                                                     cleanup, change):
    put(origin / "file", OLD)
    put(tmp_path / "elsewhere/other", OLD)
    slow = cleanup.enter_context(Sshfs(tmp_path / "elsewhere", origin / "slow"))
    larder = back(backing_ttl="forever", start=False)
    seam = inject_faults(larder).pending
    (larder.start() / "file").unlink()
    if change == "replace":
        (larder / "file").write_bytes(b"ours")
    with opened(larder / "slow/other", os.O_WRONLY):
        slow.process.send_signal(signal.SIGSTOP)
    try:
        calls = seam.calls
        sync = Background(larder.sync)
        wait_until(lambda: seam.calls > calls, "the send has begun")
        time.sleep(0.1)  # aims at the wait for the close
        (origin / "file").write_bytes(THEIRS)
        sync.result()
    finally:
        slow.process.send_signal(signal.SIGCONT)
    assert reread(origin / "file") == THEIRS
