"""Other users: who gets in, and what they may do."""

import errno
import itertools
import mmap
import os
import stat
import subprocess

import pytest

from rig import mounts
from support.cache import copies
from support.files import MIB, append, describe, fails_with, opened, put, snapshot, write_at
from support.processes import User

pytestmark = pytest.mark.memory

STAFF = 6000
owner = User(5001)
colleague = User(5002, [STAFF])
stranger = User(5003)


@pytest.fixture
def shared(mount, origin):
    return mount(origin, "allow_other")


def put_owned(path, mode, contents=b"contents"):
    put(path, contents)
    os.chown(path, owner.uid, STAFF)
    path.chmod(mode)


def setfacl(*arguments):
    subprocess.run(["setfacl", *arguments], check=True)


def outcome(user, action, path):
    try:
        user(action, path)
    except OSError as error:
        return errno.errorcode[error.errno]
    return "allowed"


def read(path):
    return path.read_bytes()


def test_by_default_only_the_owner_gets_in(origin, larder):
    put(origin / "file", 10)
    larder.fetch("file")
    assert outcome(stranger, read, origin / "file") == "allowed"
    assert outcome(stranger, read, larder / "file") == "EACCES"
    assert outcome(stranger, os.listdir, larder.mountpoint) == "EACCES"


def test_the_cache_directory_is_private(origin, shared):
    put(origin / "file", 10)
    shared.fetch("file")
    assert stat.S_IMODE(shared.cache_dir.stat().st_mode) == 0o700
    assert outcome(stranger, read, copies(shared)[0]) == "EACCES"


def put_guarded_files(root):
    for mode in (0o600, 0o640, 0o604, 0o666, 0o444):
        put_owned(root / f"{mode:o}", mode)
    for name, mode, entry in (("granted", 0o600, "u:5003:rw"), ("denied", 0o666, "u:5003:-"),
                              ("masked", 0o600, "g:6000:rw,m::r")):
        put_owned(root / name, mode)
        setfacl("-m", entry, root / name)
    for name, mode in (("private", 0o700), ("sticky", 0o1777), ("open", 0o777)):
        put_owned(root / name / "file", 0o666)
        os.chown(root / name, owner.uid, STAFF)
        (root / name).chmod(mode)
    return sorted(str(path.relative_to(root)) for path in root.rglob("*") if path.is_file())


ACTIONS = {
    "read": read,
    "getxattr": lambda path: os.getxattr(path, "user.key"),
    "append": lambda path: append(path, b"more"),
    "truncate": lambda path: os.truncate(path, 3),
    "setxattr": lambda path: os.setxattr(path, "user.key", b"value"),
    "touch": os.utime,
    "utime": lambda path: os.utime(path, (5, 5)),
    "chmod": lambda path: path.chmod(path.stat().st_mode),
    "chown": lambda path: os.chown(path, stranger.uid, -1),
    "unlink": os.unlink,
}


@pytest.mark.parametrize("cached", [False, True])
@pytest.mark.parametrize("user", [owner, colleague, stranger], ids=lambda user: str(user.uid))
def test_modes_and_acls_decide_as_they_do_locally(tmp_path, origin, shared, user, cached):
    names = put_guarded_files(origin)
    put_guarded_files(tmp_path / "plain")
    for name in names if cached else []:
        shared.fetch(name)

    def outcomes(root):
        return {(name, verb): outcome(lambda call, path: call(path), action, root / name)
                for name in names for verb, action in ACTIONS.items()}

    expected = user(outcomes, tmp_path / "plain")
    assert {"allowed", "EACCES", "EPERM"} <= set(expected.values())
    assert user(outcomes, shared.mountpoint) == expected
    assert snapshot(origin) == snapshot(tmp_path / "plain")


@pytest.mark.parametrize("where", ["inside", "outside"])
@pytest.mark.parametrize("revoke", [lambda path: path.chmod(0o600),
                                    lambda path: setfacl("-m", "u:5003:-", path)],
                         ids=["chmod", "setfacl"])
def test_access_to_a_cached_file_can_be_revoked(origin, mount, revoke, where):
    put_owned(origin / "file", 0o644)
    larder = mount(origin, "allow_other", backing_ttl="1h" if where == "inside" else 0)
    larder.fetch("file")
    assert outcome(stranger, read, larder / "file") == "allowed"
    revoke(larder / "file" if where == "inside" else origin / "file")
    assert outcome(stranger, read, larder / "file") == "EACCES"


def make_one_of_each(directory, umask):
    os.umask(umask)
    (directory / "file").touch()
    os.close(os.open(directory / "setgid", os.O_CREAT, 0o2775))
    (directory / "directory").mkdir()
    (directory / "link").symlink_to("file")
    os.mkfifo(directory / "fifo")


def acls(directory):
    return subprocess.check_output(["getfacl", "-P", *sorted(os.listdir(directory))], cwd=directory)


@pytest.mark.parametrize("parent", ["plain", "setgid", "default ACL", "by group"])
@pytest.mark.parametrize("umask", [0o002, 0o077])
def test_new_files_belong_to_the_caller(tmp_path, origin, shared, parent, umask):
    user = colleague if parent == "by group" else stranger
    for directory in (tmp_path / "plain", origin / "directory"):
        directory.mkdir()
        os.chown(directory, 0, STAFF)
        directory.chmod({"setgid": 0o2777, "by group": 0o770}.get(parent, 0o777))
        if parent == "default ACL":
            setfacl("-d", "-m", "u:5001:rwx,o::r", directory)
    for directory in (tmp_path / "plain", shared / "directory"):
        user(make_one_of_each, directory, umask)

    assert (origin / "directory/file").stat().st_uid == user.uid
    for view in (origin / "directory", shared / "directory"):
        assert snapshot(view) == snapshot(tmp_path / "plain")
        assert acls(view) == acls(tmp_path / "plain")


def allocate(path):
    with opened(path, os.O_WRONLY) as descriptor:
        os.posix_fallocate(descriptor, 0, MIB)


def write_directly(path):
    with opened(path, os.O_WRONLY | os.O_DIRECT) as descriptor:
        os.write(descriptor, mmap.mmap(-1, mmap.PAGESIZE))


def truncate_open_file(path):
    with opened(path, os.O_WRONLY) as descriptor:
        os.ftruncate(descriptor, 1)


CAPABILITY = bytes([1, 0, 0, 2, 0, 0x20]) + bytes(14)  # cap_net_raw=ep
COSTLY_CHANGES = {
    "append": lambda path: append(path, b"x"),
    "overwrite": lambda path: write_at(path, 1, b"x"),
    "o_direct": write_directly,
    "truncate": lambda path: os.truncate(path, 1),
    "ftruncate": truncate_open_file,
    "o_trunc": lambda path: os.close(os.open(path, os.O_WRONLY | os.O_TRUNC)),
    "fallocate": allocate,
    "chgrp": lambda path: os.chown(path, -1, STAFF),
    "chown to nobody else": lambda path: os.chown(path, -1, -1),
}


def privileges(directory):
    return {path.name: (stat.filemode(path.stat().st_mode), os.listxattr(path))
            for path in directory.iterdir()}


def change_each(directory):
    return {path.name: outcome(lambda change, path: change(path),
                               COSTLY_CHANGES[path.name.partition(",")[0]], path)
            for path in sorted(directory.iterdir())}


@pytest.mark.parametrize("write_mode", ["through", "back"])
def test_privileges_are_lost_as_they_are_locally(tmp_path, origin, mount, write_mode):
    users = [owner, colleague, stranger, User(0)]
    kinds = [(0o6777, False), (0o2767, False), (0o777, True), (0o4777, True)]
    for root, user, name, (mode, capable) in itertools.product(
            (tmp_path / "plain", origin), users, COSTLY_CHANGES, kinds):
        # The kernel removes capabilities before larder can refuse a chown.
        if not (capable and name.startswith("chown") and user in (colleague, stranger)):
            path = root / str(user.uid) / f"{name},{mode:o}"
            put_owned(path, mode)
            if capable:
                os.setxattr(path, "security.capability", CAPABILITY)
    larder = mount(origin, "allow_other", write_mode=write_mode, write_delay="1h")
    snapshot(larder.mountpoint)

    for user in users:
        plain, mounted = tmp_path / "plain" / str(user.uid), larder / str(user.uid)
        assert user(change_each, mounted) == user(change_each, plain)
        assert privileges(mounted) == privileges(plain)
    larder.sync()
    for user in users:
        assert privileges(origin / str(user.uid)) == privileges(tmp_path / "plain" / str(user.uid))


@pytest.mark.parametrize("write_mode", ["through", "back"])
def test_privileges_gained_between_two_writes_are_lost(origin, mount, write_mode):
    """After one write the kernel remembers that the file had nothing to lose."""
    larder = mount(origin, "allow_other", write_mode=write_mode, write_delay="1h")
    path = larder / "program"
    with opened(path, os.O_WRONLY | os.O_CREAT) as descriptor:
        stranger(os.write, descriptor, b"x")
        path.chmod(0o6755)
        stranger(os.write, descriptor, b"x")
        assert stat.S_IMODE(path.stat().st_mode) == 0o755
        os.setxattr(path, "security.capability", CAPABILITY)
        stranger(os.write, descriptor, b"x")
    larder.sync()
    assert privileges(origin) == privileges(larder.mountpoint) == {"program": ("-rwxr-xr-x", [])}


def test_trusted_xattrs_are_for_root_alone(origin, shared):
    put_owned(origin / "file", 0o644)
    os.setxattr(origin / "file", "trusted.key", b"value")
    assert os.listxattr(shared / "file") == ["trusted.key"]
    assert stranger(os.listxattr, shared / "file") == []


@pytest.mark.parametrize("swapped", ["directory", "file"])
def test_no_symlink_leads_the_daemon_outside(tmp_path, origin, mount, swapped):
    """larder remembers a name, which then becomes a symlink to where the caller may not go."""
    private = tmp_path / "private"
    put(private / "file", b"secret")
    private.chmod(0o700)
    before = snapshot(private), describe(private)
    larder = mount(origin, "allow_other", backing_ttl="forever")

    actions = {**ACTIONS, "create": lambda path: path.with_name("new").touch(),
               "chmod": lambda path: path.chmod(0o777)}
    for name, action in actions.items():
        put_owned(origin / name / "file", 0o666, b"public")
        (origin / name).chmod(0o777)
        (larder / name / "file").stat()
        victim = origin / name if swapped == "directory" else origin / name / "file"
        victim.rename(origin / f"{name}.old")
        victim.symlink_to(private if swapped == "directory" else private / "file")
        try:
            assert owner(action, larder / name / "file") != b"secret"
        except OSError:
            pass
        assert (snapshot(private), describe(private)) == before, name
        assert os.listxattr(private / "file") == [] and (private / "file").stat().st_mtime > 5


def test_sharing_a_remote_mount_warns(remote, mount, origin):
    shared = mount(remote, "allow_other")
    assert "allow_other" in mounts.mounted_at(shared.mountpoint)[0].options
    assert "allow_other" in shared.log() and "server" in shared.log()
    others = mount(remote).log() + mount(origin, "allow_other").log()
    assert "warning" not in others and "server" not in others


def test_modes_are_respected_over_sshfs(origin, remote, mount):
    put_owned(origin / "file", 0o640)
    larder = mount(remote, "allow_other")
    for _ in range(2):
        assert outcome(stranger, read, larder / "file") == "EACCES"
        assert colleague(read, larder / "file") == b"contents"
    with fails_with(errno.EACCES):
        colleague(append, larder / "file", b"more")


@pytest.mark.parametrize("user", [owner, User(owner.uid, [STAFF]), User(0)],
                         ids=["outsider", "member", "root"])
def test_a_new_acl_clears_setgid_as_it_does_locally(tmp_path, origin, shared, user):
    for directory in (origin, tmp_path / "plain"):
        put_owned(directory / "file", 0o2755)
    for view in (shared.mountpoint, tmp_path / "plain"):
        user(setfacl, "-m", "u:5003:rwx", view / "file")
    expected = (tmp_path / "plain/file").stat().st_mode
    assert bool(expected & stat.S_ISGID) == (user is not owner)
    assert (shared / "file").stat().st_mode == (origin / "file").stat().st_mode == expected
    assert acls(shared.mountpoint) == acls(tmp_path / "plain")
