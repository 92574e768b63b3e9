"""Directories, renames, links and special files."""

import errno
import os
import socket
import stat

import pytest

from support.cache import assert_hit
from support.files import (MIB, append, assert_same_tree, fails_with, opened, patched, put, reread,
                           write_at)
from support.syscalls import RENAME_EXCHANGE, RENAME_NOREPLACE, renameat2

pytestmark = pytest.mark.core


def test_a_listing_follows_every_change(origin, front):
    put(origin / "old", 10)
    for change, expected in (
        (lambda: None, {"old"}),
        (lambda: (front / "directory").mkdir(0o750), {"old", "directory"}),
        (lambda: (front / "new").touch(), {"old", "directory", "new"}),
        (lambda: (front / "link").symlink_to("new"), {"old", "directory", "new", "link"}),
        (lambda: (front / "old").rename(front / "directory/old"), {"directory", "new", "link"}),
        (lambda: (front / "directory/old").unlink(), {"directory", "new", "link"}),
        (lambda: (front / "directory").rmdir(), {"new", "link"}),
    ):
        change()
        assert set(os.listdir(front.mountpoint)) == expected
        assert_same_tree(front, origin)


def test_a_listing_gives_types_and_inode_numbers(origin, front):
    put(origin / "directory" / "inner", 1)
    put(origin / "file", 1)
    (origin / "link").symlink_to("file")
    entries = {entry.name: entry for entry in os.scandir(front.mountpoint)}
    assert entries["directory"].is_dir() and entries["file"].is_file()
    assert entries["link"].is_symlink()
    numbers = {name: entry.inode() for name, entry in entries.items()}
    assert numbers == {name: (front / name).lstat().st_ino for name in entries}
    assert len(set(numbers.values())) == 3


def test_deleting_while_listing_skips_nothing(origin, larder):
    for number in range(3000):
        (origin / f"entry-{number}").touch()
    for entry in os.scandir(larder.mountpoint):
        os.unlink(entry.path)
    assert os.listdir(origin) == os.listdir(larder.mountpoint) == []


def test_errors_are_the_backing_mounts(origin, larder):
    put(origin / "full" / "file", 1)
    (origin / "empty").mkdir()
    for number, call in (
        (errno.ENOENT, lambda: (larder / "none").stat()),
        (errno.ENOTEMPTY, lambda: (larder / "full").rmdir()),
        (errno.ENOTEMPTY, lambda: (larder / "empty").rename(larder / "full")),
        (errno.EEXIST, lambda: (larder / "full").mkdir()),
        (errno.ENAMETOOLONG, lambda: (larder / ("n" * 256)).touch()),
        (errno.ENAMETOOLONG, lambda: (larder / ("n" * 256)).stat()),
    ):
        with fails_with(number):
            call()
    assert_same_tree(larder, origin)


def test_a_rename_keeps_the_copy_and_the_inode_number(origin, front):
    contents = put(origin / "a" / "b" / "file", 2 * MIB)
    front.fetch("a/b/file")
    number = (front / "a/b/file").stat().st_ino
    (front / "a/b/file").rename(front / "a/b/renamed")
    (front / "a").rename(front / "z")

    assert not (front / "a").exists()
    assert (front / "z/b/renamed").stat().st_ino == number
    assert_hit(front, "z/b/renamed", contents)
    assert_same_tree(front, origin)


def test_open_files_follow_a_renamed_directory(origin, front):
    contents = put(origin / "before" / "file", 3 * MIB)
    with opened(front / "before") as directory, opened(front / "before/file") as file:
        (front / "before").rename(front / "after")
        assert os.pread(file, 4 * MIB, 0) == contents
        os.mkdir("made", dir_fd=directory)
    assert sorted(os.listdir(origin / "after")) == ["file", "made"]


def test_a_rename_replaces_a_cached_file(origin, front):
    winner = put(origin / "winner", 1000)
    put(origin / "loser", 1000)
    front.fetch("loser")
    (front / "winner").replace(front / "loser")
    assert (front / "loser").read_bytes() == winner
    assert_same_tree(front, origin)


def test_rename_noreplace(origin, larder):
    put(origin / "a", b"a")
    assert not (larder / "b").exists()
    put(origin / "b", b"b")
    with fails_with(errno.EEXIST):
        renameat2(larder / "a", larder / "b", RENAME_NOREPLACE)
    renameat2(larder / "a", larder / "c", RENAME_NOREPLACE)
    assert (origin / "b").read_bytes() == b"b" and (larder / "c").read_bytes() == b"a"


def test_rename_exchange(origin, larder):
    put(origin / "left" / "a", b"a file")
    put(origin / "right" / "b" / "inner", b"in a directory")
    assert_same_tree(larder, origin)
    renameat2(larder / "left/a", larder / "right/b", RENAME_EXCHANGE)
    assert (origin / "right/b").read_bytes() == b"a file"
    assert_same_tree(larder, origin)
    larder.remount()
    assert_same_tree(larder, origin)


def test_symlinks(origin, larder):
    put(origin / "file", b"target")
    targets = {"relative": "file", "dangling": "/no/such/file", "long": "x/" * 2000}
    for name, target in targets.items():
        os.symlink(target, larder / name)
        assert os.readlink(origin / name) == os.readlink(larder / name) == target
    assert (larder / "relative").read_bytes() == b"target"
    larder.remount()
    assert_same_tree(larder, origin)


@pytest.mark.parametrize("made", ["inside", "outside"])
def test_hard_links_are_one_file(origin, larder, made):
    contents = put(origin / "first", 2 * MIB)
    (origin / "directory").mkdir()
    where = larder if made == "inside" else origin
    os.link(where / "first", where / "directory/second")
    first, second = larder / "first", larder / "directory/second"

    larder.fetch("first")
    assert_hit(larder, "directory/second", contents)
    assert first.stat().st_ino == second.stat().st_ino and first.stat().st_nlink == 2
    write_at(second, 5, b"shared")
    assert first.read_bytes() == patched(contents, 5, b"shared")

    larder.remount()
    append(first, b"end")
    first.unlink()
    assert second.stat().st_nlink == 1
    assert reread(second) == patched(contents, 5, b"shared") + b"end"
    second.chmod(0o600)
    assert_same_tree(larder, origin)


def test_a_file_outlives_the_only_name_that_larder_knew(origin, larder):
    put(origin / "known", b"contents")
    os.link(origin / "known", origin / "unknown")
    larder.fetch("known")
    (larder / "known").unlink()
    append(larder / "unknown", b" and more")
    assert reread(larder / "unknown") == b"contents and more"


def test_hard_links_made_over_sshfs_stay_one_file(origin, remote, mount):
    """sshfs itself shows them as two files with one link each."""
    put(origin / "first", b"before")
    larder = mount(remote)
    os.link(larder / "first", larder / "second")
    assert larder.fetch("first") == larder.fetch("second")
    write_at(larder / "second", 0, b"BE")
    assert (larder / "first").read_bytes() == b"BEfore"
    (larder / "first").unlink()
    assert reread(larder / "second") == b"BEfore"


def test_special_files(origin, larder):
    os.mkfifo(larder / "fifo", 0o600)
    os.mknod(larder / "null", stat.S_IFCHR | 0o644, os.makedev(1, 3))
    os.mknod(larder / "plain", stat.S_IFREG | 0o644)
    with socket.socket(socket.AF_UNIX) as server, socket.socket(socket.AF_UNIX) as client:
        server.bind(str(larder / "socket"))
        server.listen()
        client.connect(str(larder / "socket"))
    with opened(larder / "fifo", os.O_RDWR) as fifo:
        os.write(fifo, b"through")
        assert os.read(fifo, 10) == b"through"
    with fails_with(errno.EACCES):
        os.open(larder / "null", os.O_RDONLY)  # nodev

    assert (origin / "socket").is_socket() and (origin / "fifo").is_fifo()
    assert (origin / "null").stat().st_rdev == os.makedev(1, 3)
    (larder / "fifo").chmod(0o640)  # which must not open it, and so block
    assert_same_tree(larder, origin)
