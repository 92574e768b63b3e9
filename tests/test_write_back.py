"""write.mode = back: every kind of change shows at once, lasts, and arrives as it was made."""

import contextlib
import errno
import mmap
import os
import shutil
import stat
import subprocess
import time

import pytest

from rig.wait import wait_until
from support import disks
from support.cache import assert_hit, wait_for_stat
from support.files import (KIB, MIB, append, fails_with, noise, opened, patched, put, reread,
                           snapshot, write_at)
from support.processes import Background, User
from support.syscalls import RENAME_EXCHANGE, renameat2
from support.write_back import (OBJECT_STORES, comparable, contents, crash, is_s3, pending,
                                removes_at_once, sync_once_up, write_and_fsync)

# Each change has a directory of its own, which starts with these files.
FIRST_FILES = {"a": noise(5000, seed=1), "b": noise(70 * KIB, seed=2), "d/c": b"c"}
NEW = noise(9000, seed=3)
THEN = 1_500_000_000


def make_a_tree(top):
    (top / "x/y/z").mkdir(parents=True)
    for name, data in ("x/empty", b""), ("x/y/small", NEW), ("x/y/z/large", noise(MIB + 1, seed=4)):
        (top / name).write_bytes(data)


def save_by_renaming(top):
    for version in range(3):
        (top / "a.tmp").write_bytes(NEW[version:])
        (top / "a.tmp").replace(top / "a")


def save_with_a_backup(top):
    (top / "a").rename(top / "a~")
    (top / "a").write_bytes(NEW)


def swap_names(top):
    for old, new in ("a", "t"), ("b", "a"), ("t", "b"):
        (top / old).rename(top / new)


def make_again(top):
    (top / "a").unlink()
    (top / "a").write_bytes(NEW)


def swap_types(top):
    (top / "a").unlink()
    (top / "a").mkdir()
    (top / "b").rename(top / "a/b")
    shutil.rmtree(top / "d")
    (top / "d").write_bytes(NEW)


def rename_a_directory_in_use(top):
    (top / "d/before").write_bytes(NEW)
    (top / "d").rename(top / "e")
    (top / "e/after").write_bytes(NEW[1:])
    (top / "d").mkdir()
    (top / "d/c").write_bytes(NEW[2:])


def turn_directories_inside_out(top):
    (top / "d/inner").mkdir()
    (top / "d/inner").rename(top / "outer")
    (top / "d").rename(top / "outer/d")


def rescue_from_a_removed_directory(top):
    (top / "d/c").rename(top / "c")
    (top / "d").rmdir()


def rewrite_and_rename(top):
    (top / "a").write_bytes(NEW)
    (top / "a").rename(top / "d/moved")


def write_out_of_order(top):
    with opened(top / "sparse", os.O_RDWR | os.O_CREAT) as descriptor:
        os.pwrite(descriptor, NEW, 300 * KIB)
        os.pwrite(descriptor, NEW, 10)
        os.ftruncate(descriptor, 400 * KIB)
    append(top / "sparse", b"end")


PLAIN_CHANGES = [
    make_a_tree, save_by_renaming, save_with_a_backup, swap_names, make_again, swap_types,
    rename_a_directory_in_use, turn_directories_inside_out, rescue_from_a_removed_directory,
    rewrite_and_rename, write_out_of_order, shutil.rmtree,
]


def plain_changes(backing):
    on_directories = (swap_types, turn_directories_inside_out, rescue_from_a_removed_directory,
                      shutil.rmtree)
    return [change for change in PLAIN_CHANGES if not (is_s3(backing) and change in on_directories)]


def edit_in_place(top):
    write_at(top / "b", 4000, NEW)
    write_at(top / "a", 20 * KIB, NEW)


def shrink_and_grow(top):
    os.truncate(top / "b", 100)
    os.truncate(top / "b", 70 * KIB)


def write_through_a_mapping(top):
    with opened(top / "b", os.O_RDWR) as descriptor, mmap.mmap(descriptor, 0) as mapping:
        mapping[5000:5003] = b"new"
        mapping.flush()


def write_after_a_rename(top):
    with open(top / "new", "wb", buffering=0) as file:
        file.write(NEW)
        (top / "new").rename(top / "d/new")
        file.write(NEW)


def write_after_an_unlink(top):
    with open(top / "new", "w+b", buffering=0) as file:
        (top / "new").unlink()
        file.write(NEW)
        assert os.pread(file.fileno(), MIB, 0) == NEW


EDITS = [edit_in_place, shrink_and_grow, write_through_a_mapping, write_after_a_rename,
         write_after_an_unlink]


def set_modes(top):
    make_a_tree(top)
    for name, mode in ("a", 0o600), ("x/y/small", 0o444), ("x/empty", 0o4755), ("x/y", 0o555):
        (top / name).chmod(mode)


def make_symlinks(top):
    (top / "link").symlink_to("nowhere")
    (top / "link").rename(top / "d/link")
    (top / "a").unlink()
    (top / "a").symlink_to("b")


def link_as_git_does(top):
    (top / "tmp_obj").write_bytes(NEW)
    os.link(top / "tmp_obj", top / "d/object")
    (top / "tmp_obj").unlink()


def link_and_keep_both(top):
    (top / "new").write_bytes(NEW)
    os.link(top / "new", top / "d/new")
    os.link(top / "a", top / "d/a")


def use_odd_names(top):
    for name in "n" * 255, "-- é %s":
        (top / name).write_text(name)


def use_names_that_are_not_text(top):
    (top / os.fsdecode(b"\xff\\\n")).write_bytes(NEW)


UNIX_CHANGES = [set_modes, make_symlinks, link_as_git_does, link_and_keep_both, use_odd_names,
                use_names_that_are_not_text]


class Changes:
    """Makes the changes in a plain directory, and later in a mount of `origin`."""

    def __init__(self, changes, origin, plain):
        self.changes, self.origin, self.plain = changes, origin, plain
        for change in changes:
            for name, data in FIRST_FILES.items():
                put(plain / change.__name__ / name, put(origin / change.__name__ / name, data))
        self.before = snapshot(origin)
        self.make(plain)
        self.after = snapshot(plain)

    def make(self, root):
        for change in self.changes:
            change(root / change.__name__)

    def assert_shown_by(self, larder):
        shown = snapshot(larder.mountpoint)
        assert comparable(shown, larder.backing) == comparable(self.after, larder.backing)

    def check(self, larder, cli):
        cli("warm", larder.mountpoint)
        self.make(larder.mountpoint)
        self.assert_shown_by(larder)
        cli("refresh", larder.mountpoint)
        self.assert_shown_by(larder)
        assert snapshot(self.origin) == self.before or removes_at_once(larder.backing)
        crash(larder)
        self.assert_shown_by(larder)
        larder.sync()
        assert snapshot(self.origin) == self.after
        self.assert_shown_by(larder)
        assert (larder.stats()["conflicts"], pending(larder)) == (0, {})


@pytest.mark.memory
def test_changes_show_at_once_outlast_a_kill_and_arrive(tmp_path, origin, backing, back, cli):
    changes = Changes(plain_changes(backing), origin, tmp_path / "plain")
    changes.check(back(backing, backing_ttl=0), cli)


def test_edits_arrive(tmp_path, origin, backing, back, cli):
    Changes(EDITS, origin, tmp_path / "plain").check(back(backing), cli)


def test_modes_links_and_odd_names_arrive(tmp_path, origin, backing, back, cli):
    changes = [use_odd_names] if backing.name in OBJECT_STORES else UNIX_CHANGES
    Changes(changes, origin, tmp_path / "plain").check(back(backing), cli)


@pytest.mark.core
def test_changes_arrive_while_more_are_made(tmp_path, origin, backing, back):
    changes = Changes(plain_changes(backing), origin, tmp_path / "plain")
    larder = back(backing, write_delay=0, backing_ttl=0)
    changes.make(larder.mountpoint)
    changes.assert_shown_by(larder)
    wait_until(lambda: not pending(larder), "all is sent")
    assert snapshot(origin) == changes.after
    assert larder.stats()["conflicts"] == 0


def test_changes_arrive_in_an_object_store(tmp_path, origin, object_store, back, cli):
    changes = Changes(PLAIN_CHANGES, origin, tmp_path / "plain")
    changes.check(back(object_store("webdav")), cli)


def test_an_object_store_gets_a_new_file_under_its_own_name(origin, bucket, back):
    larder = back(bucket)
    (larder / "file").write_bytes(NEW)
    larder.sync()
    assert contents(origin) == {"file": NEW}
    assert (bucket.relay.requests["MOVE"], bucket.relay.bytes_up) == (0, len(NEW))


def test_what_an_object_store_cannot_do_is_refused_at_once_or_arrives(origin, bucket, back):
    expected = {"file": put(origin / "file", 20 * KIB)}
    larder = back(bucket)
    larder.fetch("file")
    with contextlib.suppress(OSError):
        write_at(larder / "file", 10, b"edit")
        expected["file"] = patched(expected["file"], 10, b"edit")
    for link in os.symlink, os.link:
        with pytest.raises(OSError):
            link(larder / "file", larder / "link")
    larder.sync()
    assert contents(origin) == contents(larder.mountpoint) == expected


def test_times_arrive(origin, backing, back):
    for name in "old", "rewritten":
        put(origin / name, 10)
    larder = back(backing)
    (larder / "directory").mkdir()
    (larder / "directory/file").write_bytes(NEW)
    (larder / "large").write_bytes(noise(MIB + 1))
    larder.fetch("rewritten")
    (larder / "rewritten").write_bytes(NEW)
    names = ["directory/file", "old", "large", "rewritten",
             *([] if is_s3(backing) else ["directory"])]
    for name in names:
        os.utime(larder / name, (THEN, THEN))
    crash(larder)
    larder.sync()
    for root in origin, larder:
        assert [(root / name).stat().st_mtime for name in names] == [THEN] * len(names)


def test_a_file_keeps_its_inode_number_and_mtime_when_it_is_sent(back):
    """Or make would build it again, and git would read it again."""
    larder = back(backing_ttl=0)
    (larder / "file").write_bytes(NEW)
    before = (larder / "file").stat()
    larder.sync()
    after = (larder / "file").stat()
    assert (after.st_ino, after.st_mtime_ns) == (before.st_ino, before.st_mtime_ns)


def test_changes_move_the_times_that_they_would_on_a_disk(origin, back):
    put(origin / "file", 10)
    larder = back()
    before = (larder / "file").stat().st_ctime_ns
    (larder / "file").chmod(0o600)
    assert (larder / "file").stat().st_ctime_ns > before

    (larder / "directory").mkdir()
    os.utime(larder / "directory", (THEN, THEN))
    os.mkfifo(larder / "directory/fifo")  # which goes through
    assert (larder / "directory").stat().st_mtime > THEN
    larder.sync()
    assert (origin / "directory").stat().st_mtime > THEN


def test_xattrs_links_and_an_exchange_arrive(origin, back):
    put(origin / "old", b"old")
    os.setxattr(origin / "old", "user.gone", b"1")
    larder = back()
    (larder / "new").write_bytes(b"new")
    os.link(larder / "new", larder / "link")
    for name in "old", "new":
        os.setxattr(larder / name, "user.key", name.encode())
    os.removexattr(larder / "old", "user.gone")
    renameat2(larder / "old", larder / "new", RENAME_EXCHANGE)
    crash(larder)
    larder.sync()
    for root in origin, larder.mountpoint:
        assert contents(root) == {"old": b"new", "new": b"old", "link": b"new"}
        assert os.listxattr(root / "new") == ["user.key"]
        assert os.getxattr(root / "link", "user.key") == b"new"
        assert (root / "link").samefile(root / "old")


def test_new_files_belong_to_their_makers(origin, back):
    origin.chmod(0o1777)
    larder = back(origin, "allow_other")
    User(5001)((larder / "directory").mkdir)
    User(5001)((larder / "directory/file").write_bytes, NEW)
    with fails_with(errno.EACCES):
        User(5002)((larder / "directory/other").write_bytes, NEW)
    crash(larder)
    larder.sync()
    assert {name: entry[1:3] for name, entry in snapshot(origin).items()} == \
        {"directory": (5001, 5001), "directory/file": (5001, 5001)}


def test_the_holes_of_a_file_that_is_not_yet_sent_are_not_the_servers(tmp_path, origin, back):
    with opened(origin / "sparse", os.O_WRONLY | os.O_CREAT) as descriptor:
        os.pwrite(descriptor, NEW, 4 * MIB)
    larder = back()
    expected = patched(larder.fetch("sparse"), MIB, NEW)
    write_at(larder / "sparse", MIB, NEW)
    assert "sparse" in pending(larder)
    subprocess.run(["cp", "--sparse=auto", larder / "sparse", tmp_path / "copy"], check=True)
    assert reread(tmp_path / "copy") == expected


def test_what_was_sent_is_not_fetched(backing, back):
    larder = back(backing, backing_ttl=0)
    files = {"small": NEW, "large": noise(3 * MIB)}
    for name, data in files.items():
        (larder / name).write_bytes(data)
    larder.sync()
    for _ in range(2):
        for name, data in files.items():
            assert_hit(larder, name, data)
        larder.remount()


def test_changes_that_cancel_are_not_sent(origin, remote, back):
    larder = back(remote)
    (larder / "scratch").mkdir()
    for version in range(10):
        for name in "saved", "scratch/file":
            (larder / name).write_bytes(noise(MIB, seed=version))
    shutil.rmtree(larder / "scratch")
    larder.sync()
    assert contents(origin) == {"saved": noise(MIB, seed=9)}
    assert remote.link.bytes_up < 1.1 * MIB


def test_an_edit_sends_only_its_ranges_and_keeps_the_file(origin, remote, back):
    old = put(origin / "file", 16 * MIB)
    os.link(origin / "file", origin / "link")
    larder = back(remote)
    larder.fetch("file")
    write_at(larder / "file", 5 * MIB, NEW)
    assert reread(origin / "file") == old
    larder.sync()
    assert reread(origin / "link") == patched(old, 5 * MIB, NEW)
    assert remote.link.bytes_up < 2 * MIB


def test_some_writes_go_through_after_what_they_depend_on(origin, back):
    old = put(origin / "directory/uncached", 8 * MIB)
    put(origin / "directory/log", b"one ")
    larder = back(write_through="*.lock")
    larder.fetch("directory/log")
    (larder / "held").write_bytes(NEW)
    (larder / "directory").rename(larder / "moved")
    for name in "for-sync", "for-lock":
        (larder / name).mkdir()

    write_at(larder / "moved/uncached", MIB, NEW)
    append(larder / "moved/log", b"two")
    with opened(larder / "for-sync/file", os.O_WRONLY | os.O_CREAT | os.O_SYNC) as descriptor:
        os.write(descriptor, NEW)
    (larder / "for-lock/a.lock").write_bytes(b"mine")
    assert contents(origin) == {"moved/uncached": patched(old, MIB, NEW), "moved/log": b"one two",
                                "for-sync/file": NEW, "for-lock/a.lock": b"mine"}
    (larder / "for-lock/a.lock").unlink()
    assert os.listdir(origin / "for-lock") == []


def test_an_append_goes_through_even_to_a_file_with_a_pending_change(origin, back):
    put(origin / "log", b"one ")
    larder = back()
    larder.fetch("log")
    os.utime(larder / "log")
    append(larder / "log", b"ours ")
    append(origin / "log", b"theirs")
    larder.sync()
    assert contents(origin) == {"log": b"one ours theirs"}


def test_a_path_that_is_written_through_locks_out_other_machines(origin, back):
    first, second = (back(write_through="*.lock") for _ in range(2))
    for larder in first, second:
        assert os.listdir(larder.mountpoint) == []
    (first / "file.lock").touch(exist_ok=False)
    (first / "directory.lock").mkdir()
    with fails_with(errno.EEXIST):
        (second / "file.lock").touch(exist_ok=False)
    with fails_with(errno.EEXIST):
        (second / "directory.lock").mkdir()


@pytest.mark.parametrize("waits_for", ["local", "backing"])
def test_fsync_waits_for_what_it_is_set_to(origin, back, waits_for):
    larder = back(write_fsync=waits_for)
    (larder / "directory").mkdir()
    write_and_fsync(larder / "directory/file", NEW)
    assert contents(origin) == ({"directory/file": NEW} if waits_for == "backing" else {})


def test_a_reload_shortens_the_delay(tmp_path, origin, mount):
    larder = mount(write_mode="back", start=False)
    larder.config = tmp_path / "larder.conf"
    larder.config.write_text("write.delay = 1h\n")
    (larder.start() / "file").write_bytes(NEW)
    larder.config.write_text("write.delay = 0\n")
    larder.reload()
    wait_for_stat(larder, "pending_files", lambda count: count == 0)
    assert contents(origin) == {"file": NEW}


def test_a_file_that_is_written_without_rest_is_sent(origin, back):
    larder = back(write_delay="50ms")
    with open(larder / "log", "wb", buffering=0) as log:
        def write_and_look():
            log.write(b"line\n")
            time.sleep(0.005)
            return (origin / "log").exists()
        wait_until(write_and_look, "the server has some of the log")
        log.write(b"last\n")
        larder.sync()
        assert reread(origin / "log") == reread(larder / "log")


@pytest.mark.parametrize("meanwhile", ["kill", "rename", "rewrite", "unlink", "kill and unlink"])
def test_nobody_sees_half_a_file_or_is_left_a_temporary_one(origin, remote, back, cli, meanwhile):
    data = noise(8 * MIB)
    larder = back(remote)
    (larder / "file").write_bytes(data)
    remote.link.shape(bandwidth=2e6)
    sync = Background(lambda: cli("sync", larder.mountpoint, status=None))
    wait_until(lambda: remote.link.bytes_up > 100 * KIB, "the upload is under way")
    assert not (origin / "file").exists()
    assert pending(larder)["file"]["state"] == "sending"

    if "kill" in meanwhile:
        larder.kill()
        assert sync.result().returncode == 1
        assert not (origin / "file").exists()
        larder.start()
    if "unlink" in meanwhile:
        (larder / "file").unlink()
    if meanwhile == "rename":
        (larder / "file").rename(larder / "moved")
    if meanwhile == "rewrite":
        write_at(larder / "file", 0, NEW)
    remote.link.shape()
    sync.result()
    larder.sync()
    assert contents(origin) == {"kill": {"file": data}, "rename": {"moved": data},
                                "rewrite": {"file": patched(data, 0, NEW)}}.get(meanwhile, {})


def test_a_private_file_is_private_on_its_way(origin, remote, back):
    larder = back(remote)
    with opened(larder / "secret", os.O_WRONLY | os.O_CREAT, 0o600) as descriptor:
        os.write(descriptor, noise(4 * MIB))
    remote.link.shape(bandwidth=2e6)
    sync = Background(larder.sync)
    [name] = wait_until(lambda: os.listdir(origin), "the upload has begun")
    assert stat.S_IMODE((origin / name).stat().st_mode) == 0o600
    remote.link.shape()
    sync.result()


def test_what_was_fsynced_survives_a_power_cut(tmp_path, origin, back):
    old = put(origin / "edited", 2 * MIB)
    put(origin / "removed", 1)
    disk = disks.LoopDisk(tmp_path / "disk")
    larder = back(cache_dir=disk.path / "cache")
    larder.fetch("edited")
    (larder / "directory").mkdir()
    write_and_fsync(larder / "directory/draft", NEW)
    (larder / "directory/draft").rename(larder / "directory/file")
    (larder / "removed").unlink()
    write_at(larder / "edited", MIB, NEW)
    for name in "edited", "directory", ".":
        with opened(larder / name) as descriptor:
            os.fsync(descriptor)
    disk.cut_power()
    larder.kill()
    disk.restore_power()
    larder.start().sync()
    assert contents(origin) == {"directory/file": NEW, "edited": patched(old, MIB, NEW)}


@pytest.mark.memory
def test_work_goes_on_in_an_outage_and_arrives_after_it(tmp_path, origin, line, back, cli):
    changes = Changes(PLAIN_CHANGES + EDITS + UNIX_CHANGES, origin, tmp_path / "plain")
    larder = back(line, write_delay=0, backing_ttl=0)
    cli("warm", larder.mountpoint)
    with line.cut():
        changes.make(larder.mountpoint)
        assert "is down" in cli("sync", larder.mountpoint, status=1).stderr
        larder.remount()
        changes.assert_shown_by(larder)
        assert os.listdir(line.mountpoint) == []
    wait_until(lambda: not pending(larder), "all is sent")
    assert snapshot(origin) == changes.after
    assert larder.stats()["conflicts"] == 0


def test_an_append_in_an_outage_arrives(origin, line, back):
    put(origin / "log", b"one ")
    larder = back(line)
    larder.fetch("log")
    with line.cut():
        append(larder / "log", b"two")
    sync_once_up(larder)
    assert contents(origin) == {"log": b"one two"}


def test_an_upload_that_hangs_is_finished_later(origin, remote, back, cli):
    data = noise(4 * MIB)
    larder = back(remote, backing_timeout="1s")
    os.listdir(larder.mountpoint)
    (larder / "file").write_bytes(data)
    remote.link.shape(bandwidth=2e6)
    sync = Background(lambda: cli("sync", larder.mountpoint, status=1))
    wait_until(lambda: remote.link.bytes_up > 100 * KIB, "the upload is under way")
    with remote.link.stalled():
        assert "file" in sync.result().stderr
        (larder / "other").write_bytes(NEW)
        remote.link.shape()
    sync_once_up(larder)
    assert contents(origin) == {"file": data, "other": NEW}
