"""Write-back with open files, ACLs, and files that cannot go through."""

import errno
import os
import subprocess

import pytest

from rig.wait import wait_until
from support.files import KIB, MIB, fails_with, noise, opened, patched, put, reread, write_at
from support.processes import User
from support.write_back import contents, crash, is_s3fs, pending, sync_once_up, write_and_fsync

stranger = User(5003)


def setfacl(*arguments):
    subprocess.run(["setfacl", *arguments], check=True)


@pytest.mark.parametrize("outage", [False, True])
def test_a_write_to_a_file_that_has_lost_its_name_is_no_conflict(origin, line, back, outage):
    for name in "removed", "replaced":
        put(origin / name, b"old")
    larder = back(line.mountpoint, backing_ttl="forever")
    assert [larder.fetch(name) for name in sorted(os.listdir(larder.mountpoint))] == [b"old"] * 2
    with opened(larder / "removed", os.O_RDWR) as removed, \
            opened(larder / "replaced", os.O_WRONLY | os.O_APPEND) as replaced:
        if outage:
            line.detach()
        (larder / "removed").unlink()
        (larder / "new").write_bytes(b"new")
        (larder / "new").replace(larder / "replaced")
        if outage:
            line.attach()
        for descriptor in removed, replaced:
            os.write(descriptor, b"scratch")
        assert os.pread(removed, KIB, 0) == b"scratch"
    sync_once_up(larder)
    assert (contents(origin), larder.stats()["conflicts"]) == ({"replaced": b"new"}, 0)


def test_a_new_file_is_guarded_by_the_default_acl(origin, back):
    (origin / "private").mkdir()
    setfacl("-d", "-m", "u::rwx,g::rwx,o::-", origin / "private")
    larder = back(origin, "allow_other")
    (larder / "private/file").write_bytes(b"secret")
    with fails_with(errno.EACCES):
        stranger(reread, larder / "private/file")


def test_a_chmod_narrows_the_acl_at_once(origin, back):
    put(origin / "file", b"old")
    setfacl("-m", f"u:{stranger.uid}:rw", origin / "file")
    larder = back(origin, "allow_other")
    stranger(os.truncate, larder / "file", 1)
    (larder / "file").chmod(0o640)
    with fails_with(errno.EACCES):
        stranger(os.truncate, larder / "file", 0)


def test_copying_with_modes_is_deferred(tmp_path, origin, backing, back):
    for name, mode in ("read-only", 0o444), ("directory/program", 0o750):
        put(tmp_path / "tree" / name, b"bytes")
        (tmp_path / "tree" / name).chmod(mode)
    larder = back(backing)
    subprocess.run(["cp", "-a", tmp_path / "tree", larder.mountpoint], check=True)
    assert os.listdir(origin) == []
    larder.sync()
    there = backing if is_s3fs(backing) else origin
    for name in "read-only", "directory/program", *([] if is_s3fs(backing) else ["directory"]):
        ours, theirs = (tmp_path / "tree" / name).stat(), (there / "tree" / name).stat()
        assert (theirs.st_mode, int(theirs.st_mtime)) == (ours.st_mode, int(ours.st_mtime))


@pytest.mark.parametrize("kind, mode", [("remote", 0o444), ("bucket", 0o644)])
def test_a_file_that_is_hard_to_write_through_may_be_large(request, origin, back, kind, mode):
    data = noise(12 * MIB)
    larder = back(request.getfixturevalue(kind), write_max_pending="3M")
    with opened(larder / "file", os.O_WRONLY | os.O_CREAT, mode) as descriptor:
        for offset in range(0, len(data), 64 * KIB):
            assert os.write(descriptor, data[offset:offset + 64 * KIB]) == 64 * KIB
        assert kind == "bucket" or (origin / "file").stat().st_size > 8 * MIB
    larder.sync()
    assert contents(origin) == {"file": data}
    assert kind == "bucket" or (origin / "file").stat().st_mode & 0o777 == mode


def test_the_holes_of_a_file_do_not_hide_its_unsent_bytes(tmp_path, origin, back):
    with open(origin / "file", "wb") as file:
        file.truncate(4 * MIB)
    larder = back()
    larder.fetch("file")
    write_at(larder / "file", 2 * MIB, b"unsent")
    subprocess.run(["cp", "--sparse=always", larder / "file", tmp_path / "copy"], check=True)
    assert reread(tmp_path / "copy") == patched(bytes(4 * MIB), 2 * MIB, b"unsent")
    with opened(larder / "file") as descriptor:
        assert os.lseek(descriptor, 0, os.SEEK_DATA) <= 2 * MIB


def test_the_ctime_stays_when_a_file_is_sent(backing, back):
    larder = back(backing, backing_ttl=0)
    (larder / "directory").mkdir()
    (larder / "directory/file").write_bytes(b"bytes")

    def times():
        names = ["directory/file", *([] if is_s3fs(backing) else ["directory"])]
        found = [(larder / name).stat() for name in names]
        return [(each.st_mtime_ns, each.st_ctime_ns) for each in found]
    before = times()
    larder.sync()
    assert times() == before


def test_an_unreadable_end_of_the_journal_deletes_no_bytes(origin, back):
    larder = back()
    journal = larder.cache_dir / "pending/journal"
    write_and_fsync(larder / "first", b"first")
    length = journal.stat().st_size
    write_and_fsync(larder / "second", b"second")
    larder.kill()
    good = journal.read_bytes()
    journal.write_bytes(good[:length] + b"\x55" * (len(good) - length))
    larder.start().sync()
    assert contents(origin) == {"first": b"first"}
    assert list(contents(larder.cache_dir / "lost").values()) == [b"second"]
    assert "is unreadable" in larder.log()


def test_a_synced_file_that_has_vanished_from_the_cache_is_not_sent_empty(origin, back, cli):
    put(origin / "file", b"theirs")
    larder = back()
    write_and_fsync(larder / "file", b"ours")
    larder.kill()
    for path in (larder.cache_dir / "pending").glob("[0-9a-f]*"):
        path.unlink()
    cli("sync", larder.start().mountpoint, status=1)
    assert (contents(origin), pending(larder)["file"]["state"]) == ({"file": b"theirs"}, "refused")
    cli("pending", "--discard", larder / "file")


@pytest.mark.parametrize("killed", [False, True], ids=["running", "killed"])
def test_a_file_with_nothing_to_send_follows_the_server_again(origin, back, killed):
    put(origin / "file", b"bytes")
    larder = back(backing_ttl=0)
    (larder / "file").rename(larder / "moved")
    (larder / "moved").rename(larder / "file")
    if killed:
        crash(larder)
    (origin / "file").unlink()
    wait_until(lambda: os.listdir(larder.mountpoint) == [], "the name is gone")


@pytest.mark.parametrize("directory", [".", "above"])
def test_the_server_judges_a_directory_above_a_pending_file(origin, oddfs, back, directory):
    (origin / "above/open").mkdir(parents=True)
    (origin / "above/open").chmod(0o777)
    server = oddfs("squash")
    (origin / directory).chmod(0o555)
    larder = back(server)
    (larder / "above/open/file").write_bytes(b"bytes")
    with fails_with(errno.EACCES):
        (larder / directory / "refused").touch()
    assert list(pending(larder)) == ["above/open/file"]


def test_an_open_file_without_a_name_holds_up_no_writer(origin, back):
    larder = back(write_max_pending="1M")
    with opened(larder / "scratch", os.O_RDWR | os.O_CREAT) as scratch:
        (larder / "scratch").unlink()
        data = noise(3 * MIB)
        assert os.write(scratch, data) == len(data)
        (larder / "file").write_bytes(b"bytes")
        assert os.pread(scratch, len(data), 0) == data
    larder.sync()
    assert contents(origin) == {"file": b"bytes"}
    wait_until(lambda: not list((larder.cache_dir / "pending").glob("[0-9a-f]" * 16)),
               "the bytes are deleted")
