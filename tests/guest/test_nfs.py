"""larder in front of an NFS server that takes root for nobody."""

import errno
import os
import subprocess

import pytest

from support.files import append, fails_with, opened, put, reread
from support.processes import User

STAFF = 6000
owner = User(5001)
colleague = User(5002, [STAFF])
stranger = User(5003)


@pytest.fixture(params=os.environ.get("LARDER_BACKINGS", "nfs3 nfs4").split())
def squashed(request, origin, share, view):
    origin.chmod(0o1777)
    return view(share(request.param, serve=["root_squash"]), "allow_other")


def put_owned(path, mode):
    put(path, b"contents")
    os.chown(path, owner.uid, STAFF)
    path.chmod(mode)


def make_home(path, mode):
    path.mkdir()
    os.chown(path, owner.uid, STAFF)
    path.chmod(mode)


def sync(path):
    with opened(path, os.O_WRONLY) as descriptor:
        os.fsync(descriptor)


# What to do to a file that holds b"new", and how to tell on the server that it was done.
CHANGES = {
    "append": (lambda path: append(path, b"er"), lambda path: path.read_bytes() == b"newer"),
    "rewrite": (lambda path: path.write_bytes(b"x"), lambda path: path.read_bytes() == b"x"),
    "truncate": (lambda path: os.truncate(path, 1), lambda path: path.read_bytes() == b"n"),
    "fsync": (sync, lambda path: path.read_bytes() == b"new"),
    "chmod": (lambda path: path.chmod(0o600), lambda path: path.stat().st_mode & 0o777 == 0o600),
    "utime": (lambda path: os.utime(path, (1, 2)), lambda path: path.stat().st_mtime == 2),
    "link": (lambda path: os.link(path, path.with_name("other")),
             lambda path: path.stat().st_nlink == 2),
    "rename": (lambda path: path.rename(path.with_name("other")),
               lambda path: os.listdir(path.parent) == ["other"]),
    "unlink": (os.unlink, lambda path: os.listdir(path.parent) == []),
}


@pytest.mark.parametrize("change", CHANGES)
def test_root_squash_a_user_changes_a_file_of_their_own(origin, squashed, change):
    action, is_done = CHANGES[change]
    owner((squashed / "file").write_bytes, b"new")
    assert (origin / "file").stat().st_uid == owner.uid
    owner(action, squashed / "file")
    assert is_done(origin / "file")


def test_root_squash_a_user_reads_a_private_file(origin, squashed):
    put_owned(origin / "file", 0o600)
    assert owner(reread, squashed / "file") == b"contents"
    with fails_with(errno.EACCES):
        stranger(reread, squashed / "file")


def test_root_squash_a_user_works_in_a_private_directory(origin, squashed):
    make_home(origin / "home", 0o700)
    put_owned(origin / "home/old", 0o600)
    script = "cat old; mkdir d; echo new >d/f; ln -s f d/l; mv d e; cat e/l; ls; rm -r e old"
    output = owner(lambda: subprocess.check_output(["sh", "-ec", script], cwd=squashed / "home"))
    assert output == b"contentsnew\ne\nold\n"
    assert os.listdir(origin / "home") == []


def test_root_squash_a_refusal_is_not_remembered_for_others(origin, squashed):
    make_home(origin / "home", 0o700)
    put_owned(origin / "home/file", 0o600)
    with fails_with(errno.EACCES):
        reread(squashed / "home/file")
    assert owner(os.listdir, squashed / "home") == ["file"]
    assert owner(reread, squashed / "home/file") == b"contents"
    with fails_with(errno.EACCES):
        stranger(reread, squashed / "home/file")


def test_root_squash_supplementary_groups_count(origin, squashed):
    make_home(origin / "team", 0o770)
    put_owned(origin / "team/file", 0o660)
    colleague(append, squashed / "team/file", b"!")
    colleague((squashed / "team/new").write_bytes, b"new")
    assert colleague(reread, squashed / "team/file") == b"contents!"
    assert (origin / "team/new").stat().st_uid == colleague.uid


def test_root_squash_root_gains_nothing(origin, squashed):
    put_owned(origin / "file", 0o644)
    assert owner(reread, squashed / "file") == b"contents"
    with fails_with(errno.EACCES):
        append(squashed / "file", b"!")
    with fails_with(errno.EPERM, errno.EACCES):
        (squashed / "file").unlink()
    assert (origin / "file").read_bytes() == b"contents"
