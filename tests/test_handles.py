"""What an NFS server needs of a filesystem: lasting file handles and directory offsets."""

import errno
import os
import shutil
import stat

import pytest

from rig.wait import wait_until
from support.faults import inject_faults
from support.files import MIB, fails_with, noise, opened, put, write_at
from support.handles import HANDLE, drop_inodes, handle_of, opened_by, pieces, read_by, read_piece
from support.processes import User


def nothing(larder):
    pass


def remount(larder):
    larder.stop()
    larder.start()


def crash(larder):
    larder.kill()
    larder.start()


def lose_the_cache(larder):
    larder.stop()
    shutil.rmtree(larder.cache_dir)
    larder.start()


def assert_stale(larder, handle):
    with fails_with(errno.ESTALE), opened_by(larder, handle):
        pass


def read_once_released(larder, handle):
    """A changed file's handle is stale while the file is open, which lasts beyond close()."""
    def attempt():
        try:
            return [read_by(larder, handle)]
        except OSError as error:
            assert error.errno == errno.ESTALE
    return wait_until(attempt, "the handle leads to the new version")[0]


def path_of(descriptor):
    return os.readlink(f"/proc/self/fd/{descriptor}")


@pytest.mark.parametrize("event", [drop_inodes, remount, crash])
def test_handles_of_every_type_last(origin, front, event):
    put(origin / "a/b/looked-up", b"one")
    put(origin / "c/d/listed", b"two")
    (origin / "a/link").symlink_to("b")
    os.listdir(front / "c/d")
    (front / "made").write_bytes(b"three")
    handles = {name: handle_of(front / name)
               for name in ("a/b/looked-up", "c/d/listed", "made", "a/link", "c/d", "")}
    inodes = {name: (front / name).lstat().st_ino for name in handles}
    event(front)

    with opened_by(front, handles["a/b/looked-up"], os.O_RDWR) as descriptor:
        assert os.read(descriptor, 100) == b"one"
        os.write(descriptor, b"!")
        os.fsync(descriptor)
    assert (origin / "a/b/looked-up").read_bytes() == b"one!"
    assert read_by(front, handles["c/d/listed"]) == b"two"
    assert read_by(front, handles["made"]) == b"three"
    with opened_by(front, handles["a/link"], os.O_PATH) as descriptor:
        assert os.readlink("", dir_fd=descriptor) == "b"
    with opened_by(front, handles["c/d"]) as descriptor:
        assert os.listdir(descriptor) == ["listed"]
        assert path_of(descriptor) == str(front / "c/d")
    for name, handle in handles.items():
        with opened_by(front, handle, os.O_PATH) as descriptor:
            assert os.fstat(descriptor).st_ino == inodes[name]
        assert handle_of(front / name) == handle


def test_a_handle_leads_deep_down(origin, larder):
    name = "d/" * 400 + "file"
    os.makedirs((origin / name).parent)
    put(origin / name, b"deep")
    handle = handle_of(larder / name)
    remount(larder)
    assert read_by(larder, handle) == b"deep"


@pytest.mark.parametrize("event", [drop_inodes, remount])
def test_handles_follow_renames(origin, larder, event):
    put(origin / "a/b/file", b"contents")
    file, directory = handle_of(larder / "a/b/file"), handle_of(larder / "a/b")
    (larder / "c").mkdir()
    for old, new in ("a/b/file", "a/b/moved"), ("a/b", "c/d"), ("c", "e"):
        (larder / old).rename(larder / new)
        event(larder)
        assert read_by(larder, file) == b"contents"
    event(larder)
    with opened_by(larder, directory) as descriptor:
        assert path_of(descriptor) == str(larder / "e/d")


@pytest.mark.parametrize("removed", ["a/first", "b/second"])
@pytest.mark.parametrize("outside", [False, True])
def test_a_handle_lasts_while_the_file_has_a_link(origin, mount, removed, outside):
    put(origin / "a/first", b"contents")
    (origin / "b").mkdir()
    larder = mount(backing_ttl=0)
    os.link(larder / "a/first", larder / "b/second")
    handle = handle_of(larder / "a/first")
    assert handle_of(larder / "b/second") == handle
    remount(larder)
    ((origin if outside else larder) / removed).unlink()
    drop_inodes(larder)
    assert read_by(larder, handle) == b"contents"


def look_up(larder):
    (larder / "file").stat()


def read(larder):
    (larder / "file").read_bytes()


def list_it(larder):
    os.listdir(larder.mountpoint)


@pytest.mark.parametrize("event", [nothing, look_up, read, list_it, drop_inodes, remount])
def test_a_handle_gives_the_bytes_that_were_written_outside(origin, mount, event):
    put(origin / "file", MIB)
    larder = mount(origin, "allow_other", backing_ttl=0)
    handles = set()
    for size in 2 * MIB, 100, 100:
        larder.fetch("file")
        handles.add(handle_of(larder / "file"))
        contents = noise(size)
        (origin / "file").write_bytes(contents)
        event(larder)
        for handle in handles:
            assert read_once_released(larder, handle) == contents
        assert (larder / "file").read_bytes() == contents


def test_two_handles_of_a_changed_file_see_each_others_writes(origin, mount):
    put(origin / "file", b"old")
    larder = mount(backing_ttl=0)
    first = handle_of(larder / "file")
    with opened(larder / "file", os.O_PATH):
        write_at(origin / "file", 0, b"newer")
        second = handle_of(larder / "file")
    assert first != second
    for number, (writer, reader) in enumerate([(first, second), (second, first)] * 2):
        assert read_by(larder, reader)
        with opened_by(larder, writer, os.O_WRONLY | os.O_APPEND) as descriptor:
            os.write(descriptor, b"%d" % number)
        assert read_by(larder, reader) == (origin / "file").read_bytes()
    assert (larder / "file").read_bytes() == b"newer0123"


def test_a_new_version_is_not_opened_under_the_old_mode(origin, mount):
    put(origin / "file", b"public")
    larder = mount(origin, "allow_other", backing_ttl="forever")
    with opened(larder / "file", os.O_PATH) as descriptor:
        (origin / "file").chmod(0o600)
        write_at(origin / "file", 0, b"private")
        with fails_with(errno.EACCES, errno.ESTALE):
            User(5001)(os.open, f"/proc/self/fd/{descriptor}", os.O_RDONLY)


@pytest.mark.parametrize("event", [nothing, drop_inodes, remount, crash, lose_the_cache])
def test_the_handle_of_what_was_removed_is_stale(larder, cleanup, event):
    def make_all():
        for number in range(4):
            (larder / f"directory{number}").mkdir()
            (larder / f"file{number}").touch()
        return sorted(larder.mountpoint.iterdir())

    handles = []
    for path in make_all():
        handles.append(handle_of(path))
        (os.rmdir if path.is_dir() else os.unlink)(path)
    event(larder)
    for path in make_all():
        cleanup.enter_context(opened(path))
    for handle in handles:
        assert_stale(larder, handle)


@pytest.mark.parametrize("event", [drop_inodes, remount])
def test_the_handle_of_what_was_removed_or_replaced_outside_is_stale(origin, mount, event):
    names = "removed", "replaced", "gone", "gone/file"
    for name in "removed", "replaced", "gone/file", "new":
        put(origin / name, name.encode())
    larder = mount(backing_ttl=0)
    handles = [handle_of(larder / name) for name in names]
    (origin / "removed").unlink()
    (origin / "new").rename(origin / "replaced")
    shutil.rmtree(origin / "gone")
    event(larder)
    for handle in reversed(handles):
        assert_stale(larder, handle)
    assert read_by(larder, handle_of(larder / "replaced")) == b"new"


def test_a_made_up_handle_is_stale(origin, larder):
    for number in range(8):
        put(origin / f"directory{number}/file", b"contents")
    real = [handle_of(path) for path in sorted(larder.mountpoint.rglob("*"))]
    for handle in real[:2]:
        size, kind, high, low, generation = HANDLE.unpack(handle)
        nodeid = high << 32 | low
        for event in drop_inodes, nothing:
            for other in [nodeid ^ 1 << bit for bit in range(64)] + [0, 2, 3, 1 << 21, 2**64 - 1]:
                event(larder)
                assert_stale(larder, HANDLE.pack(size, kind, *divmod(other, 2**32), generation))
        for wrong in 0, generation ^ 1:
            assert_stale(larder, HANDLE.pack(size, kind, high, low, wrong))
    assert read_by(larder, real[1]) == b"contents"


def test_the_handle_of_a_forgotten_name_is_stale(origin, mount):
    for number in range(300):
        put(origin / f"file{number}", b"")
    larder = mount(cache_max_names=100)
    handle = handle_of(larder / "file0")
    for number in range(1, 300):
        (larder / f"file{number}").stat()

    def is_stale():
        drop_inodes(larder)
        try:
            with opened_by(larder, handle, os.O_PATH):
                return False
        except OSError as error:
            return error.errno == errno.ESTALE
    wait_until(is_stale, "the name is forgotten")
    assert handle_of(larder / "file0") != handle
    assert_stale(larder, handle)


def test_a_handle_serves_a_cached_file_during_an_outage(origin, remote, mount):
    put(origin / "a/file", b"contents")
    larder = mount(remote, backing_ttl=0)
    larder.fetch("a/file")
    handle = handle_of(larder / "a/file")
    larder.stop()
    remote.stop()
    larder.start()
    assert read_by(larder, handle) == b"contents"


def fill(directory, count):
    names = [f"{number:05}" for number in range(count)]
    for name in names:
        (directory / name).touch()
    return names


@pytest.mark.parametrize("ttl", [0, "forever"])
@pytest.mark.parametrize("event", [nothing, list_it, remount])
def test_offsets_hold_while_entries_come_and_go(origin, mount, ttl, event):
    names = fill(origin, 150)
    larder = mount(backing_ttl=ttl)
    seen = []
    for piece in pieces(larder.mountpoint):
        for name, _, _ in piece:
            seen.append(name)
            if name in names:
                (larder / name).unlink()
        (larder / f"+{len(seen)}").touch()
        event(larder)
    assert seen == [".", "..", *names]


def test_every_offset_leads_to_the_next_entry_that_is_left(origin, larder):
    fill(origin, 40)
    entries = [entry for piece in pieces(larder.mountpoint) for entry in piece]
    removed = {name for name, _, _ in entries[2::3]}
    for name in removed:
        (larder / name).unlink()
    for index, (_, _, offset) in enumerate(entries):
        rest = [entry for piece in pieces(larder.mountpoint, offset) for entry in piece]
        assert rest == [entry for entry in entries[index + 1:] if entry[0] not in removed]


def test_reading_in_pieces_lists_the_backing_directory_once(origin, mount):
    """With a ttl of 0, a second listing would show the name that is made meanwhile."""
    names = fill(origin, 200)
    larder = mount(backing_ttl=0, start=False)
    inject_faults(larder).requests.delay = 5000  # each open overtakes the release before it
    larder.start()
    seen = []
    for piece in pieces(larder.mountpoint):
        seen += [name for name, _, _ in piece]
        (origin / "late").touch()
    assert seen == [".", "..", *names]
    assert "late" in os.listdir(larder.mountpoint)


def test_a_reader_is_not_given_an_earlier_readers_snapshot(origin, larder):
    names = fill(origin, 100)
    offset = read_piece(larder.mountpoint, 0)[-1][2]
    (larder / "late").touch()
    assert os.listdir(larder.mountpoint) == [*names, "late"]
    assert list(pieces(larder.mountpoint, offset))[-1][-1][0] == "late"


def test_entries_have_their_files_inode_numbers(origin, front):
    put(origin / "a/b/file", b"contents")
    (origin / "a/b/directory").mkdir()
    (origin / "a/b/link").symlink_to("file")
    for event in nothing, remount:
        event(front)
        entries = read_piece(front / "a/b", 0)
        assert len(entries) == 5
        for name, inode, _ in entries:
            assert os.lstat(f"{front / 'a/b'}/{name}")[stat.ST_INO] == inode
