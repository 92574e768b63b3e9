"""larder as a filesystem that the kernel's NFS server exports."""

import contextlib
import ctypes
import errno
import os
import shutil
import subprocess
import uuid
from pathlib import Path

import pytest

from rig.wait import wait_until
from support import shares
from support.files import MIB, append, fails_with, noise, opened, put, reread, snapshot
from support.handles import handle_of, opened_by
from support.processes import User
from support.syscalls import libc

MNT_EXPIRE = 4


class Bare:
    """Stands in for a larder, to show that a test demands no more than ext4 gives."""

    def __init__(self, directory):
        self.mountpoint = directory

    def stop(self):
        pass

    kill = stop

    def start(self):
        shares.drop_inodes()


@pytest.fixture(params=["bare", "larder"])
def served(request, origin, mount):
    if request.param == "larder_without_ttl":
        return mount(origin, "allow_other", backing_ttl=0)
    return Bare(origin) if request.param == "bare" else mount(origin, "allow_other")


def drop_inodes(_):
    shares.drop_inodes()


def remount(served):
    served.stop()
    served.start()


@pytest.mark.parametrize("event", [drop_inodes, remount])
def test_handle_of_a_file_lasts(origin, served, event):
    put(origin / "a/b/file", b"contents")
    handle = handle_of(served.mountpoint / "a/b/file")
    event(served)
    with opened_by(served, handle, os.O_RDWR) as descriptor:
        assert os.read(descriptor, 100) == b"contents"
        os.write(descriptor, b"!")
    assert (origin / "a/b/file").read_bytes() == b"contents!"


@pytest.mark.parametrize("event", [drop_inodes, remount])
def test_handle_of_a_directory_lasts_and_finds_its_parents(origin, served, event):
    put(origin / "a/b/c/file", b"contents")
    handle = handle_of(served.mountpoint / "a/b/c")
    event(served)
    with opened_by(served, handle) as descriptor:
        assert os.listdir(descriptor) == ["file"]
        assert os.readlink(f"/proc/self/fd/{descriptor}") == str(served.mountpoint / "a/b/c")


@pytest.mark.parametrize("event", [drop_inodes, remount])
def test_handle_follows_a_rename(origin, served, event):
    top = served.mountpoint
    put(origin / "a/file", b"contents")
    handle = handle_of(top / "a/file")
    (top / "a/file").rename(top / "a/moved")
    (top / "a").rename(top / "b")
    event(served)
    with opened_by(served, handle) as descriptor:
        assert os.read(descriptor, 100) == b"contents"


def test_handle_lasts_while_the_file_has_another_link(served):
    top = served.mountpoint
    (top / "file").write_bytes(b"contents")
    os.link(top / "file", top / "link")
    handle = handle_of(top / "file")
    (top / "file").unlink()
    shares.drop_inodes()
    with opened_by(served, handle) as descriptor:
        assert os.read(descriptor, 100) == b"contents"


def crash(served):
    served.kill()
    served.start()


def lose_the_cache(served):
    served.stop()
    if not isinstance(served, Bare):
        shutil.rmtree(served.cache_dir)
    served.start()


@pytest.mark.parametrize("event", [lambda _: None, drop_inodes, remount, crash, lose_the_cache],
                         ids=["at_once", "drop_inodes", "remount", "crash", "lose_the_cache"])
@pytest.mark.parametrize("make, remove", [(os.mkdir, os.rmdir), (os.mknod, os.unlink)],
                         ids=["directory", "file"])
def test_handle_of_what_was_removed_reaches_nothing_else(served, cleanup, make, remove, event):
    top = served.mountpoint
    handles = []
    for number in range(8):
        make(top / f"old{number}")
        handles.append(handle_of(top / f"old{number}"))
    for number in range(8):
        remove(top / f"old{number}")
    event(served)
    for number in range(16):
        make(top / f"new{number}")
        cleanup.enter_context(opened(top / f"new{number}"))
    for handle in handles:
        with fails_with(errno.ESTALE), opened_by(served, handle):
            pass


def is_busy(mountpoint):
    """The first MNT_EXPIRE only marks a mount that is idle, and the next use clears the mark."""
    return libc.umount2(bytes(mountpoint), MNT_EXPIRE) < 0 and ctypes.get_errno() == errno.EBUSY


class Export:
    """`served` as an NFS client sees it, at `top`."""

    def __init__(self, served, top):
        self.served, self.top = served, top
        self._options = [f"fsid={uuid.uuid4()}"]
        self._stack = contextlib.ExitStack()

    def begin(self):
        return self._stack.enter_context(shares.nfs_export(self.served.mountpoint, self._options))

    def end(self):
        def let_go():
            shares.flush_exports()
            return not is_busy(self.served.mountpoint)
        self._stack.close()
        wait_until(let_go, "the server lets go of the mount")

    def drop_inodes(self):
        shares.flush_exports()
        shares.drop_inodes()

    def restart(self):
        self.end()
        subprocess.run(["systemctl", "stop", "nfs-server"], check=True)
        remount(self.served)
        shares.start_nfs.cache_clear()
        self.begin()


@pytest.fixture(params=["nfs3", "nfs4"])
def export(request, tmp_path, served, cleanup):
    export = Export(served, tmp_path / "client")
    source = export.begin()
    cleanup.callback(export.end)
    options = shares.nfs_options(request.param)
    cleanup.enter_context(shares.client("nfs", source, export.top, options))
    return export


def test_knfsd_serves_reads_and_changes(origin, export):
    top = export.top
    old, new = put(origin / "a/old", 2 * MIB + 1), noise(MIB + 1)
    assert reread(top / "a/old") == old
    with opened(top / "a/new", os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o640) as descriptor:
        os.write(descriptor, new)
    append(top / "a/new", b"!")
    (top / "b").mkdir()
    (top / "a/new").rename(top / "b/new")
    (top / "b/link").symlink_to("new")
    os.link(top / "b/new", top / "b/hard")
    (top / "a/old").unlink()
    assert (origin / "b/link").read_bytes() == new + b"!"
    assert snapshot(top) == snapshot(origin)


def test_knfsd_acts_for_the_clients_users(origin, export):
    origin.chmod(0o1777)
    export.top.chmod(0o1777)
    owner, stranger = User(5001), User(5003)

    def write_a_read_only_file():
        with opened(export.top / "file", os.O_WRONLY | os.O_CREAT, 0o400) as descriptor:
            os.write(descriptor, b"contents")
    owner(write_a_read_only_file)
    assert (origin / "file").stat().st_uid == owner.uid
    assert owner(reread, export.top / "file") == b"contents"
    with fails_with(errno.EACCES):
        stranger(reread, export.top / "file")


@pytest.mark.parametrize("event", [Export.drop_inodes, Export.restart])
def test_knfsd_clients_keep_their_files_and_directories(origin, export, event):
    contents = put(origin / "a/b/file", MIB)
    path = export.top / "a/b/file"
    with opened(path.parent) as directory, opened(path, os.O_PATH) as file:
        event(export)
        assert reread(f"/proc/self/fd/{file}") == contents
        assert os.listdir(directory) == ["file"]


@pytest.mark.parametrize("removing", [False, True])
def test_knfsd_lists_a_large_directory_in_pieces(origin, export, removing):
    """The server opens the directory anew for each piece, and seeks to where the last one ended."""
    names = [f"{number:0200}" for number in range(500)]
    for name in names:
        (origin / name).touch()
    listed = []
    with os.scandir(export.top) as entries:
        for entry in entries:
            listed.append(entry.name)
            if removing and len(listed) % 10 == 0:
                os.unlink(entry.path)
    assert sorted(listed) == names


def test_knfsd_a_removed_directory_is_stale(served, export):
    (export.top / "old").mkdir()
    with opened(export.top / "old") as directory:
        (served.mountpoint / "old").rmdir()
        export.drop_inodes()
        for number in range(8):
            put(served.mountpoint / f"new{number}/file", b"contents")
        with fails_with(errno.ESTALE, errno.ENOENT):
            os.stat("file", dir_fd=directory)


def test_knfsd_removes_a_large_directory(origin, export):
    (origin / "large").mkdir()
    for number in range(600):
        (origin / "large" / f"{number:0200}").touch()
    with os.scandir(export.top / "large") as entries:
        for entry in entries:
            os.unlink(entry.path)
    (export.top / "large").rmdir()
    assert not os.listdir(origin)


@pytest.fixture
def no_delegations(cleanup):
    """A client with a delegation does not ask the server, and an outside change recalls none."""
    setting = Path("/proc/sys/fs/leases-enable")
    cleanup.callback(setting.write_text, setting.read_text())
    setting.write_text("0")


def look_at_the_file(export):
    (export.served.mountpoint / "file").stat()


@pytest.mark.parametrize("served", ["larder_without_ttl"], indirect=True)
def test_knfsd_gives_the_bytes_that_were_written_outside(origin, no_delegations, export):
    """The client holds on to the file's handle, and so cannot look the name up again."""
    contents = put(origin / "file", MIB)
    with opened(export.top / "file", os.O_PATH) as file:
        assert reread(f"/proc/self/fd/{file}") == contents
        for size, event in (2 * MIB, id), (100, look_at_the_file), (MIB, Export.drop_inodes):
            shares.flush_exports()
            contents = noise(size)
            (origin / "file").write_bytes(contents)
            event(export)
            assert reread(f"/proc/self/fd/{file}") == contents
            assert reread(export.top / "file") == contents


@pytest.mark.parametrize("served", ["larder_without_ttl"], indirect=True)
def test_knfsd_gives_a_file_that_was_replaced_outside(origin, no_delegations, export):
    for size in MIB, 100, MIB:
        contents = put(origin / "new", size)
        (origin / "new").rename(origin / "file")
        assert reread(export.top / "file") == contents
