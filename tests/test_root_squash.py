"""allow_other in front of a server that takes root for nobody. The guest repeats this on NFS."""

import errno
import os
import stat
import subprocess

import pytest

from rig.wait import wait_until
from support.cache import wait_until_idle
from support.files import MIB, append, fails_with, opened, put, reread
from support.processes import User

pytestmark = pytest.mark.memory

STAFF = 6000
owner = User(5001)
colleague = User(5002, [STAFF])
stranger = User(5003)


@pytest.fixture(params=os.environ.get("LARDER_BACKINGS", "oddfs").split())
def squashed(request, origin, mount, oddfs, share):
    origin.chmod(0o1777)
    if request.param == "oddfs":
        return mount(oddfs("squash"), "allow_other")
    return mount(share(request.param, serve=["root_squash"]), "allow_other")


def give(path, mode):
    os.chown(path, owner.uid, STAFF)
    path.chmod(mode)


def put_home(origin, home_mode, file_mode, contents=b"contents"):
    contents = put(origin / "home/file", contents)
    give(origin / "home/file", file_mode)
    give(origin / "home", home_mode)
    return contents


def test_a_user_works_in_a_private_directory(origin, squashed):
    put_home(origin, 0o700, 0o600)
    script = """umask 077; cat file; mkdir d; echo new >d/f; echo er >>d/f; truncate -s 6 d/f
                chmod 400 d/f; touch -d @2 d/f; ln d/f d/h; ln -s h d/l; mv d e; cat e/l; ls
                stat -c '%a %u %Y' e/f; rm -rf e file"""
    output = owner(lambda: subprocess.check_output(["sh", "-ec", script], cwd=squashed / "home"))
    assert output == b"contentsnew\nere\nfile\n400 5001 2\n"
    assert os.listdir(origin / "home") == []


def test_a_refusal_and_a_grant_hold_for_one_user_only(origin, squashed):
    put_home(origin, 0o700, 0o600)
    for action, name in (os.listdir, "home"), (reread, "home/file"):
        with fails_with(errno.EACCES):
            action(squashed / name)
        assert owner(action, squashed / name) == action(origin / name)
        with fails_with(errno.EACCES):
            stranger(action, squashed / name)


def test_root_changes_nothing_that_the_server_refuses_it(origin, squashed):
    put_home(origin, 0o755, 0o644)
    assert owner(reread, squashed / "home/file") == b"contents"
    for action in os.unlink, lambda path: append(path, b"!"), lambda path: path.chmod(0o666):
        with fails_with(errno.EACCES, errno.EPERM):
            action(squashed / "home/file")
    assert owner(reread, squashed / "home/file") == b"contents"


def test_supplementary_groups_count(origin, squashed):
    put_home(origin, 0o770, 0o660)
    colleague((squashed / "home/new").write_bytes, b"new")
    colleague(append, squashed / "home/file", b"!")
    assert colleague(reread, squashed / "home/file") == b"contents!"
    assert (origin / "home/new").stat().st_uid == colleague.uid


def test_a_user_passes_through_a_directory_that_they_may_not_read(origin, squashed):
    put_home(origin, 0o711, 0o644)
    assert stranger(reread, squashed / "home/file") == b"contents"


def test_a_write_by_another_user_clears_the_setuid_bit(origin, squashed):
    put_home(origin, 0o755, 0o4775)
    colleague(append, squashed / "home/file", b"!")
    assert (origin / "home/file").read_bytes() == b"contents!"
    assert stat.S_IMODE((origin / "home/file").stat().st_mode) == 0o775


def test_xattrs_show_to_their_owner_after_others_were_refused(origin, squashed):
    put_home(origin, 0o755, 0o600)
    path = squashed / "home/file"
    os.setxattr(origin / "home/file", "user.old", b"1")
    assert stranger(os.listxattr, path) == os.listxattr(path) == []
    assert owner(os.getxattr, path, "user.old") == b"1"
    owner(os.setxattr, path, "user.new", b"2")
    assert os.getxattr(origin / "home/file", "user.new") == b"2"
    with fails_with(errno.EACCES):
        stranger(os.getxattr, path, "user.new")


@pytest.mark.parametrize("flags", [os.O_RDONLY, os.O_RDWR])
def test_a_fetch_outlives_the_user_who_began_it(origin, squashed, flags):
    def read_most():
        with opened(squashed / "home/file", flags) as descriptor:
            os.read(descriptor, 5 * MIB)

    contents = put_home(origin, 0o770, 0o660, 8 * MIB)
    colleague(read_most)
    wait_until(lambda: colleague(squashed.state, "home/file") == "cached", "the file is cached")
    wait_until_idle(squashed)
    fetched = squashed.stats()["fetched_bytes"]
    assert colleague(reread, squashed / "home/file") == contents
    assert squashed.stats()["fetched_bytes"] == fetched
