"""What the other users of a mount with allow_other may ask of its daemon, and learn from it."""

import contextlib
import json
import os
import socket
import subprocess

import pytest

from rig.wait import wait_until
from support.cache import cached_among
from support.commands import control_socket, public_binary
from support.files import KIB, put
from support.processes import User
from support.request_log import Follower

GUEST, STAFF, OTHER = 5001, 6000, 5002
AS_GUEST = ["setpriv", f"--reuid={GUEST}", f"--regid={GUEST}", f"--groups={STAFF}"]
guest = User(GUEST, [STAFF])

# For each file, or directory with one file in it: its owner, group, mode and ACL.
RIGHTS = {
    "public": (0, 0, 0o755, ""),
    "private": (0, 0, 0o700, ""),
    "own": (GUEST, 0, 0o700, ""),
    "own but closed": (GUEST, 0, 0o077, ""),
    "staff": (0, STAFF, 0o750, ""),
    "all but staff": (0, STAFF, 0o705, ""),
    "search only": (0, 0, 0o711, ""),
    "list only": (0, 0, 0o744, ""),
    "granted": (0, 0, 0o700, f"u:{GUEST}:rx"),
    "denied": (0, 0, 0o755, f"u:{GUEST}:-"),
    "group granted": (0, 0, 0o700, f"g:{STAFF}:rx"),
    "group denied": (0, 0, 0o755, f"g:{STAFF}:-"),
    "masked": (0, 0, 0o700, f"u:{GUEST}:rx,m::w"),
    "for another": (0, 0, 0o700, f"u:{OTHER}:rx"),
}


@pytest.fixture
def binary(tmp_path):
    return public_binary(tmp_path)


@pytest.fixture
def run(binary):
    def run_as_guest(*arguments, status=0):
        result = subprocess.run([*AS_GUEST, binary, *arguments], capture_output=True, text=True)
        assert status in (None, result.returncode), result.stderr
        return result
    return run_as_guest


@pytest.fixture
def shared(origin, mount):
    for name, (owner, group, mode, acl) in RIGHTS.items():
        put(origin / "files" / name, KIB)
        put(origin / name / "file", KIB)
        for path in origin / "files" / name, origin / name:
            os.chown(path, owner, group)
            path.chmod(mode)
            if acl:
                subprocess.run(["setfacl", "-m", acl, path], check=True)
    return mount(origin, "allow_other", prefetch_mode="off")


def readable_below(root):
    """By the kernel's verdict."""
    return sorted(os.path.relpath(f"{directory}/{name}", root)
                  for directory, _, names in os.walk(root) for name in names
                  if os.access(f"{directory}/{name}", os.R_OK))


def paths_in(result):
    return [file["path"] for file in json.loads(result.stdout)]


@pytest.mark.core
def test_a_guest_warms_counts_and_lists_just_what_they_may_read(origin, shared, run, cli):
    readable = guest(readable_below, origin)
    assert 0 < len(readable) < len(RIGHTS)
    run("warm", shared.mountpoint)
    assert paths_in(cli("list", "--json", shared.mountpoint)) == readable

    cli("warm", shared.mountpoint)
    assert paths_in(run("list", "--json", shared.mountpoint)) == readable
    status = json.loads(run("status", "--json", shared.mountpoint).stdout)
    assert (status["files"], status["cached_bytes"]) == (len(readable), len(readable) * KIB)
    assert run("status", shared / "search only/file").stdout.startswith("cached")
    assert paths_in(run("list", "--json", shared / "search only/file")) == ["search only/file"]

    (origin / "public").chmod(0o700)
    cli("refresh", shared / "public")
    assert "public/file" not in paths_in(run("list", "--json", shared.mountpoint))


def test_a_guest_cannot_tell_what_is_in_a_closed_directory(origin, shared, run, cli):
    (origin / "link").symlink_to("private/file")
    cli("warm", shared.mountpoint)
    for command in ("status", "warm", "list"):
        paths = ["private/file", "private/none", "private/file/below", "list only/file",
                 "list only/none", "search only", "files/private", "link"]
        result = run(command, *(shared / path for path in paths), status=1)
        assert result.stdout == ""
        assert sorted(result.stderr.splitlines()) == \
            sorted(f"larder: {shared / path}: Permission denied" for path in paths)
    for command in ("pin", "unpin", "evict", "refresh", "sync", "pending", "trace"):
        assert "only its owner and root" in run(command, shared.mountpoint, status=1).stderr


def test_a_mount_that_a_user_cannot_enter_tells_nothing(tmp_path, origin, mount, run):
    (tmp_path / "closed").mkdir(mode=0o700)
    put(origin / "file", 1)
    for larder in mount(), mount(origin, "allow_other", mountpoint=tmp_path / "closed/mount"):
        larder.fetch("file")
        for command in ("status", "list", "log", "top", "stats"):
            assert run(command, larder.mountpoint, status=1).stdout == ""


def test_a_guests_warm_leaves_other_partitions_their_minimum(tmp_path, origin, mount, run):
    kept, wanted = [f"kept/{n}" for n in range(8)], [f"wanted/{n}" for n in range(30)]
    for name in kept + wanted:
        put(origin / name, 128 * KIB)
    larder = mount(origin, "allow_other", start=False, prefetch_mode="off")
    larder.config = tmp_path / "larder.conf"
    larder.config.write_text("[cache]\nsize = 3M\n[partition kept]\nmatch = /kept\nmin_size = 50%\n"
                             f"[partition guest]\nuid = {GUEST}\nmax_size = 512K\n")
    larder.start()
    for name in kept:
        larder.fetch(name)
    run("warm", larder / wanted[0])
    assert larder.state(wanted[0]) == "cached"
    assert "did not fit" in run("warm", larder / "wanted", status=None).stderr
    wait_until(lambda: len(cached_among(larder, wanted)) <= 4, "the guest is within its partition")
    assert cached_among(larder, kept) == kept


def test_a_guest_follows_only_their_own_requests(tmp_path, origin, shared, binary, cleanup):
    os.link(origin / "public/file", origin / "search only/secret")
    log = cleanup.enter_context(contextlib.closing(
        Follower(shared, tmp_path / "lines", [*AS_GUEST, binary], guest)))
    log.lines()
    User(OTHER)((shared / "files/public").read_bytes)
    with open(shared / "private/file", "rb") as inherited:
        guest(inherited.read)
    with open(shared / "public/file", "rb") as linked:
        (shared / "search only/secret").stat()
        guest(linked.read)
    guest(os.stat, shared / "files/private")
    guest((shared / "files/staff").read_bytes)
    log.await_line(op="open", path="files/staff")
    lines = log.lines()
    assert {line["uid"] for line in lines} == {GUEST}
    assert not [line for line in lines if "private" in line["path"] or "secret" in line["path"]]


def test_guests_cannot_use_up_the_socket(shared, run, cli, cleanup):
    address = control_socket(shared.mountpoint)

    def connect_as(user):
        client = cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET))
        os.seteuid(user)
        try:
            client.connect(address)
        finally:
            os.seteuid(0)
        return client

    def follow_as(user):
        client = connect_as(user)
        with contextlib.suppress(ConnectionError):
            client.send(b'{"command": "log", "arguments": {"format": 1}}')
        return client

    evict = connect_as(GUEST)
    evict.send(b'{"command": "evict", "arguments": {}}')
    assert b"only its owner and root" in evict.recv(KIB)

    for _ in range(100):
        follow_as(OTHER)
    run("warm", shared / "public")
    clients = []

    def is_refused_after_more():
        clients.extend(follow_as(GUEST) for _ in range(20))
        return "too many larder commands" in run("status", shared / "public", status=None).stderr

    wait_until(is_refused_after_more, "the guest has no connection left")
    assert run("stats", shared.mountpoint).stdout.startswith("health")
    cli("pin", shared / "public")
    for client in clients:
        client.close()
    wait_until(lambda: run("status", shared / "public", status=None).stdout, "there is room again")
