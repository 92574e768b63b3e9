"""Changes made behind larder's back show within backing.ttl, and never as a mix."""

import errno
import os
import shutil
import subprocess
import time

import pytest

from rig.wait import wait_until
from support.cache import assert_hit, wait_until_idle
from support.files import (KIB, MIB, append, assert_same_tree, backdate, fails_with, noise, opened,
                           put, read_at, reread, snapshot)
from support.processes import Background

pytestmark = pytest.mark.memory

SIZE = 2 * MIB + 1
TTL = 1.0


def pass_time(seconds):
    """These tests are about what holds after a given time, so they do not wait on a condition."""
    time.sleep(seconds)


def replace_by_rename(path):
    path.with_suffix(".new").write_bytes(noise(SIZE))
    path.with_suffix(".new").replace(path)


def become_directory(path):
    path.unlink()
    put(path / "inner", 10)


def become_symlink(path):
    path.unlink()
    path.symlink_to("neighbour")


def replace_parent(path):
    path.parent.rename(path.parent.with_suffix(".old"))
    put(path.with_name("other"), 10)
    path.write_bytes(noise(SIZE))


def parent_becomes_file(path):
    shutil.rmtree(path.parent)
    put(path.parent, 10)


CHANGES = {
    "rewrite": lambda path: path.write_bytes(noise(SIZE)),
    "replace": replace_by_rename,
    "truncate": lambda path: os.truncate(path, 100),
    "append": lambda path: append(path, b"more"),
    "chmod": lambda path: path.chmod(0o600),
    "delete": lambda path: path.unlink(),
    "rename": lambda path: path.rename(path.with_name("absent")),
    "create": lambda path: put(path.with_name("absent"), 10),
    "become-directory": become_directory,
    "become-symlink": become_symlink,
    "replace-parent": replace_parent,
    "parent-becomes-file": parent_becomes_file,
}


def look_by_name(root):
    """Unlike a snapshot this lists nothing, since a listing could refresh what it covers."""
    def look(path):
        try:
            return path.read_bytes(), path.lstat().st_size, path.lstat().st_mode
        except OSError as error:
            return errno.errorcode[error.errno]
    return {f"{case}/{name}": look(root / case / name)
            for case in CHANGES for name in ("file", "absent")}


@pytest.mark.parametrize("look", [look_by_name, snapshot])
@pytest.mark.parametrize("ttl, option, remount", [
    (0, "rw", False), (0, "ro", False), (TTL, "rw", False), (TTL, "ro", False), (TTL, "rw", True),
])
def test_every_change_shows_within_the_ttl(origin, backing, mount, look, ttl, option, remount):
    for case in CHANGES:
        put(origin / case / "file", SIZE)
        put(origin / case / "neighbour", 10)
    larder = mount(backing, option, backing_ttl=f"{ttl:g}")
    for _ in range(2):
        assert look(larder.mountpoint) == look(origin)
    wait_until_idle(larder)
    for case, change in CHANGES.items():
        change(origin / case / "file")
    if remount:
        larder.remount()
    pass_time(ttl * 1.1)
    assert look(larder.mountpoint) == look(origin)


def test_the_kernels_cache_does_not_add_to_the_ttl(origin, mount):
    """The kernel first hears of the file late in its ttl."""
    put(origin / "file", b"old")
    larder = mount(backing_ttl="3s")
    larder.fetch("file")
    put(origin / "file", b"newer")
    expiry = time.monotonic() + 3
    larder.remount()
    pass_time(max(0, expiry - 1 - time.monotonic()))
    (larder / "file").read_bytes()
    pass_time(max(0, expiry + 0.1 - time.monotonic()))
    assert (larder / "file").stat().st_size == 5
    assert (larder / "file").read_bytes() == b"newer"


def test_forever_never_checks(origin, remote, mount):
    contents = put(origin / "file", SIZE)
    larder = mount(remote, backing_ttl="forever")
    before = snapshot(larder.mountpoint)
    wait_until_idle(larder)
    (origin / "file").write_bytes(b"changed")
    put(origin / "new", 1)
    larder.remount()
    assert snapshot(larder.mountpoint) == before
    assert_hit(larder, "file", contents)


def test_an_unchanged_file_is_not_fetched_again(origin, backing, mount):
    contents = put(origin / "file", SIZE)
    larder = mount(backing, backing_ttl=0)
    larder.fetch("file")
    put(origin / "neighbour", 1)
    assert_hit(larder, "file", contents)


def test_a_rewrite_that_restores_the_mtime_shows_in_the_ctime(origin, mount):
    put(origin / "file", SIZE)
    before = (origin / "file").stat()
    larder = mount(backing_ttl=0)
    larder.fetch("file")
    contents = put(origin / "file", SIZE)
    os.utime(origin / "file", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert (larder / "file").read_bytes() == contents


def test_rewrites_within_one_second_show_over_sshfs(origin, remote, mount):
    larder = mount(remote, backing_ttl=0)
    for version in range(20):
        (origin / "file").write_bytes(b"%05d" % version)
        assert (larder / "file").read_bytes() == b"%05d" % version


def test_symlinks_and_xattrs_are_checked_too(origin, mount):
    put(origin / "file", 1)
    larder = mount(backing_ttl=0)
    for value in ("one", "two"):
        (origin / "link").unlink(missing_ok=True)
        (origin / "link").symlink_to(value)
        os.setxattr(origin / "file", "user.key", value.encode())
        assert os.readlink(larder / "link") == value
        assert os.getxattr(larder / "file", "user.key") == value.encode()


def test_a_reused_inode_number_is_another_file(origin, mount):
    """ext4 hands a freed number out again at once."""
    larder = mount(backing_ttl="1h")
    for number in range(10):
        contents = put(origin / f"file{number}", 100)
        os.link(origin / f"file{number}", origin / f"link{number}")
        assert larder.fetch(f"file{number}") == contents
        wait_until_idle(larder)
        (origin / f"file{number}").unlink()
        (origin / f"link{number}").unlink()
    for number in range(9):
        try:
            assert reread(larder / f"file{number}") != contents
        except FileNotFoundError:
            pass


def test_an_open_file_keeps_its_complete_copy(origin, backing, mount):
    old = put(origin / "file", SIZE)
    larder = mount(backing, backing_ttl=0)
    larder.fetch("file")
    wait_until_idle(larder)
    with opened(larder / "file") as descriptor:
        assert os.pread(descriptor, 10, 0) == old[:10]
        (origin / "file").write_bytes(new := noise(SIZE - 5))
        assert (larder / "file").read_bytes() == new
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(descriptor, SIZE, 0) == old


def rewrite_in_place(path):
    with path.open("r+b") as file:
        file.write(noise(path.stat().st_size))


@pytest.mark.parametrize("change", [
    rewrite_in_place, replace_by_rename, CHANGES["truncate"],
], ids=["rewrite", "replace", "truncate"])
@pytest.mark.parametrize("sshfs_caches", [False, True])
def test_a_change_during_a_fetch_is_never_kept_as_a_mix(request, origin, mount, change,
                                                        sshfs_caches):
    remote = request.getfixturevalue("sshfs")() if sshfs_caches else \
        request.getfixturevalue("remote")
    old = put(origin / "file", 64 * MIB)
    larder = mount(remote, backing_ttl="forever", backing_timeout="1h")
    remote.link.stall_after(4 * MIB)
    reader = Background((larder / "file").read_bytes)
    wait_until(lambda: remote.link.holds_back_replies, "the fetch is under way")
    change(origin / "file")
    remote.link.resume()
    try:
        reader.result()
    except OSError as error:
        assert error.errno in (errno.ESTALE, errno.EIO)

    wait_until_idle(larder)
    versions = (old, (origin / "file").read_bytes())
    is_one_version = (larder / "file").read_bytes() in versions
    assert is_one_version
    larder.remount()
    is_one_version = (larder / "file").read_bytes() in versions
    assert is_one_version


@pytest.mark.parametrize("remount", [False, True])
def test_a_partial_copy_is_not_completed_from_another_version(origin, backing, mount, remount):
    put(origin / "file", 64 * MIB)
    larder = mount(backing, backing_ttl="forever")
    read_at(larder / "file", 0, 4 * KIB)
    wait_until_idle(larder)
    assert larder.state("file") == "partial"
    rewrite_in_place(origin / "file")
    if remount:
        larder.remount()
    try:
        contents = (larder / "file").read_bytes()
    except OSError as error:
        assert error.errno in (errno.ESTALE, errno.EIO)
        contents = (larder / "file").read_bytes()
    assert contents == (origin / "file").read_bytes()


def test_a_file_deleted_before_its_fetch_is_an_error_not_an_empty_file(origin, front):
    put(origin / "file", SIZE)
    (front / "file").stat()
    (origin / "file").unlink()
    with fails_with(errno.ENOENT, errno.ESTALE, errno.EIO):
        (front / "file").read_bytes()
    assert_same_tree(front, origin)


def test_a_file_that_grew_before_its_fetch_is_not_cut_short(origin, front):
    put(origin / "file", b"short")
    (front / "file").stat()
    (origin / "file").write_bytes(b"quite a lot longer")
    backdate(origin / "file")
    assert (front / "file").read_bytes() == b"quite a lot longer"


def test_an_open_succeeds_when_both_of_the_kernels_tries_find_a_change(cli, origin, sshfs, mount,
                                                                       tmp_path):
    """The first goes to a node that is known to be stale; the second is misled by sshfs."""
    put(origin / "file", 100)
    remote = sshfs("dcache_timeout=3600")
    larder = mount(remote, start=False)
    larder.config = tmp_path / "larder.conf"
    larder.config.write_text("[backing]\nttl = forever\n")
    with opened(larder.start() / "file", os.O_PATH) as descriptor:
        larder.config.write_text("[backing]\nttl = 0\n")
        cli("reload", larder.mountpoint)
        (remote.mountpoint / "file").write_bytes(b"second")
        (remote.mountpoint / "file").stat()
        subprocess.run(["stat", "--cached=never", "-"], stdin=descriptor, capture_output=True)
        (origin / "file").write_bytes(b"the third")
        assert (larder / "file").read_bytes() == b"the third"
