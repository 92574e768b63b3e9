"""The commands, and the daemon's life from mount to unmount."""

import json
import os
import pty
import re
import signal
import socket
import stat
import subprocess
from pathlib import Path

import pytest

from rig import build, mounts
from rig.wait import PATIENCE, wait_until
from support.commands import (AS_NOBODY, NOBODY, Sandbox, control_socket, daemon_pid,
                              is_running, public_binary, steady)
from support.files import KIB, MIB, opened, put

COMMANDS = ["mount", "unmount", "stats", "reload", "advise", "check", "config"]


@pytest.fixture
def mountpoint(tmp_path):
    path = tmp_path / "mount"
    path.mkdir()
    return path


@pytest.fixture
def detach(cli, tmp_path, origin, mountpoint, cleanup):
    """Mounts as a user does: without --foreground."""
    def unmount(path):
        if "fuse.larder" in [entry.type for entry in mounts.mounted_at(path)]:
            cli("unmount", path)

    def run(*flags, backing=origin, at=mountpoint, **options):
        cleanup.callback(unmount, at)
        return cli("mount", "-c", os.devnull, "--cache-dir", tmp_path / "cache", *flags,
                   backing, at, **options)
    return run


def read_into_cache(path):
    contents = path.read_bytes()
    wait_until(lambda: os.getxattr(path, "user.larder.state") == b"cached", "it is cached")
    return contents


def test_version(cli):
    assert re.fullmatch(r"larder \d+\.\d+\.\d+\n", cli("--version").stdout)


@pytest.mark.parametrize("command", COMMANDS)
def test_help(cli, command):
    assert f"\n  {command} " in cli("--help").stdout
    assert cli(command, "--help").stdout.startswith(f"Usage: larder {command} ")
    assert cli("help", command).stdout == cli(command, "-h").stdout


@pytest.mark.parametrize("arguments, advice", [
    ([], "Usage"),
    (["umount", "x"], "did you mean 'unmount'"),
    (["mount", "a"], "MOUNTPOINT is missing"),
    (["mount", "", "b"], "BACKING is empty"),
    (["mount", "a", "b", "c"], "unexpected argument 'c'"),
    (["mount", "--cachedir=x", "a", "b"], "did you mean '--cache-dir'"),
    (["mount", "a", "b", "--size"], "--size needs a value"),
    (["mount", "--size", "big", "a", "b"], "--size big: "),
    (["mount", "--policy", "lvtc", "a", "b"], "lvct"),
    (["mount", "-o", "ro,backing.tll=0", "a", "b"], "did you mean 'backing.ttl'"),
    (["stats", "--json=yes", "a"], "--json takes no value"),
    (["unmount", "-x", "a"], "unknown option '-x'"),
    (["\033[2J"], r"\x1b[2J"),
])
def test_a_wrong_call(cli, arguments, advice):
    result = cli(*arguments, status=2)
    assert advice in result.stderr
    assert result.stdout == ""


def test_lost_output_is_a_failure(cli):
    with open("/dev/full", "w") as full:
        cli("config", status=1, capture_output=False, stdout=full)


@pytest.mark.parametrize("command", ["unmount", "stats", "reload"])
def test_commands_need_a_larder_mountpoint(cli, larder, remote, command):
    assert "not a larder mount" in cli(command, remote.mountpoint, status=1).stderr
    refused = command == "unmount"
    message = cli(command, larder / "a", status=int(refused)).stderr
    assert (f"inside the one at {larder.mountpoint}" in message) == refused


def test_mount_returns_when_it_answers_and_unmount_when_it_is_closed(
        cli, detach, origin, mountpoint, tmp_path):
    contents = put(origin / "file", 100 * KIB)
    for earlier_mounts in range(5):
        message = detach("--size", "64M").stderr
        assert f"{tmp_path}/cache" in message and "64.0 MiB" in message
        assert read_into_cache(mountpoint / "file") == contents
        assert os.getxattr(mountpoint, "user.larder.hits") == (b"1" if earlier_mounts else b"0")
        pid = daemon_pid(mountpoint)
        cli("unmount", mountpoint)
        assert (tmp_path / "cache" / "clean").exists()
        assert not mounts.mounted_at(mountpoint)
        wait_until(lambda: not is_running(pid), "the daemon ends")


def test_a_mount_may_follow_a_plain_umount_at_once(detach, mountpoint):
    for _ in range(5):
        detach()
        mounts.unmount(mountpoint)
    detach()


def test_relative_paths_and_symlinks(cli, origin, mountpoint, tmp_path):
    contents = put(origin / "file", KIB)
    (tmp_path / "link").symlink_to("mount/../origin/")
    (tmp_path / "other").symlink_to(mountpoint)
    cli("mount", "--cache-dir", "new/cache", "./link/", "other", cwd=tmp_path)
    assert (mountpoint / "file").read_bytes() == contents
    assert f"{origin} (up)" in cli("stats", ".", cwd=mountpoint).stdout
    cli("unmount", "other/", cwd=tmp_path)
    assert stat.S_IMODE((tmp_path / "new" / "cache").stat().st_mode) == 0o700


def test_odd_and_long_paths(cli, tmp_path):
    odd = os.fsdecode(b" a,b\\\n\xff")
    backing, at = tmp_path / f"backing{odd}", tmp_path / f"mount{odd}"
    cache = tmp_path.joinpath(f"cache{odd}", *["long" * 50] * 10)
    contents = put(backing / "file", KIB)
    at.mkdir()
    for _ in range(2):
        cli("mount", "--cache-dir", cache, backing, at)
        assert read_into_cache(at / "file") == contents
        assert r"backing a,b\\\x0a\xff (up)" in cli("stats", at).stdout
        cli("unmount", at)


def test_the_daemon_holds_nothing_of_its_caller(detach, mountpoint, tmp_path):
    reader, writer = os.pipe()
    detach(pass_fds=[writer], cwd=tmp_path)
    os.close(writer)
    with open(reader) as pipe:
        assert pipe.read() == ""
    pid = daemon_pid(mountpoint)
    assert os.readlink(f"/proc/{pid}/cwd") == "/"
    assert os.getsid(pid) == pid


def test_the_daemons_limits(mount):
    larder = mount(start=False)
    larder.wrapper = ["prlimit", "--nofile=256:4096"]
    larder.start()
    assert re.search(r"open files +4096 +4096", Path(f"/proc/{larder.pid}/limits").read_text())
    for harmless in (signal.SIGPIPE, signal.SIGXFSZ):
        larder.process.send_signal(harmless)
    assert "Umask:\t0000" in Path(f"/proc/{larder.pid}/status").read_text()
    larder.stop()


def test_mount_options(mount, origin):
    [entry] = mounts.mounted_at(mount().mountpoint)
    assert entry.type == "fuse.larder"
    assert {"rw", "nosuid", "nodev"} <= set(entry.options) and "allow_other" not in entry.options

    larder = mount(origin, "ro", "cache.size=32M", r"cache.min_free=1%\, at most 1M", "noexec")
    assert {"ro", "noexec"} <= set(mounts.mounted_at(larder.mountpoint)[0].options)
    assert larder.stats()["capacity_bytes"] == 32 * MIB


def test_a_bad_mount_option(detach, mountpoint):
    assert "nonsense" in detach("-o", "nonsense", status=2).stderr
    assert not mounts.mounted_at(mountpoint)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_unmounts_cleanly_even_when_busy(larder, origin, number):
    with opened(larder / "file", os.O_WRONLY | os.O_CREAT) as descriptor:
        os.write(descriptor, b"written")
        holder = subprocess.Popen(["cat"], stdin=subprocess.PIPE, cwd=larder.mountpoint)
    with holder:
        larder.process.send_signal(number)
        larder.wait()
    assert not mounts.mounted_at(larder.mountpoint)
    assert (larder.cache_dir / "clean").exists()
    assert (origin / "file").read_bytes() == b"written"


def test_a_busy_mount_stays(cli, larder, origin):
    contents = put(origin / "file", KIB)
    with opened(larder / "file") as descriptor:
        assert "is busy" in cli("unmount", larder.mountpoint, status=1).stderr
        assert os.read(descriptor, MIB) == contents


def test_unmount_does_not_wait_for_a_daemon_that_serves_a_bind_mount(cli, larder, mountpoint):
    subprocess.run(["mount", "--bind", larder.mountpoint, mountpoint], check=True)
    assert "goes on serving" in cli("unmount", larder.mountpoint).stderr
    cli("unmount", mountpoint)
    larder.wait()


@pytest.mark.parametrize("ending", ["unmount", "signal"])
def test_covering_the_backing_mount(cli, mount, remote, origin, ending):
    contents = put(origin / "file", KIB)
    larder = mount(remote, mountpoint=remote.mountpoint)
    assert larder.fetch("file") == contents
    if ending == "signal":
        larder.process.terminate()
    else:
        cli("unmount", remote.mountpoint)
    larder.wait()
    assert [entry.type for entry in mounts.mounted_at(remote.mountpoint)] == ["fuse.sshfs"]


@pytest.mark.parametrize("covering", [False, True])
def test_the_next_mount_clears_a_dead_one(mount, remote, origin, covering):
    contents = put(origin / "file", KIB)
    larder = mount(remote, mountpoint=remote.mountpoint if covering else None)
    larder.fetch("file")
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, cwd=larder.mountpoint):
        larder.kill()
        larder.start()
        assert (larder / "file").read_bytes() == contents
    assert len(mounts.mounted_at(larder.mountpoint)) == 1 + covering
    assert "cleared the dead mount" in larder.log()


def test_unmount_clears_a_dead_mount(cli, larder):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, cwd=larder.mountpoint):
        larder.kill()
        assert "has died" in cli("stats", larder.mountpoint, status=1).stderr
        cli("unmount", larder.mountpoint)
    assert not mounts.mounted_at(larder.mountpoint)


@pytest.mark.parametrize("subdirectory", ["", "sub/dir"])
@pytest.mark.parametrize("outage", ["hung", "unmounted", "killed"])
def test_start_and_unmount_in_an_outage(cli, detach, remote, origin, mountpoint, outage,
                                        subdirectory):
    contents = put(origin / subdirectory / "file", 100 * KIB)

    def start():
        detach("--set", "backing.timeout=1s", backing=remote.mountpoint / subdirectory,
               timeout=PATIENCE)

    start()
    read_into_cache(mountpoint / "file")
    cli("unmount", mountpoint)
    {"hung": remote.link.stall, "unmounted": remote.stop, "killed": remote.kill}[outage]()
    for _ in range(2):
        start()
        assert (mountpoint / "file").read_bytes() == contents
        wait_until(lambda: "(down)" in cli("stats", mountpoint).stdout, "the outage shows")
        cli("unmount", mountpoint, timeout=PATIENCE)
    if outage == "hung":
        remote.abort()  # what is stuck on it would keep it busy for a moment


def test_stats(cli, mount, origin):
    put(origin / "file", MIB)
    larder = mount(cache_size="64M", policy_name="arc")
    for _ in range(4):
        larder.fetch("file")

    stats = json.loads(cli("stats", "--json", larder.mountpoint).stdout)
    assert steady(stats) == steady(larder.stats())
    assert stats.items() >= {
        "hits": 3, "misses": 1, "fetched_bytes": MIB, "cached_files": 1, "evictions": 0,
        "capacity_bytes": 64 * MIB, "policy": "arc", "backing_state": "up",
    }.items()
    assert {f"user.larder.{field}" for field in stats} <= set(os.listxattr(larder.mountpoint))
    for field, value in steady(stats).items():
        text = os.getxattr(larder.mountpoint, f"user.larder.{field}").decode()
        assert (text if isinstance(value, str) else json.loads(text)) == value
    for_a_person = cli("stats", larder.mountpoint).stdout
    assert "1.0 MiB of 64.0 MiB" in for_a_person and "3 (75.0% of opens)" in for_a_person


def test_other_users_may_see_the_stats_and_no_more(mount, origin, tmp_path):
    shared, private = mount(origin, "allow_other"), mount()
    binary = public_binary(tmp_path)

    def run(*arguments):
        return subprocess.run([*AS_NOBODY, binary, *arguments], capture_output=True, text=True)

    assert steady(json.loads(run("stats", "--json", shared.mountpoint).stdout)) == \
        steady(shared.stats())
    assert "Permission denied" in run("stats", private.mountpoint).stderr
    for command in ("reload", "unmount", "check"):
        result = run(command, shared.mountpoint)
        assert result.returncode == 1 and "only its owner and root" in result.stderr


def test_the_control_socket_serves_no_other_user(larder):
    def answer(user):
        address = control_socket(larder.mountpoint)
        with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as client:
            os.seteuid(user)
            try:
                client.connect(address)
            finally:
                os.seteuid(0)
            try:
                client.send(b'{"command": "stats", "arguments": {}}')
                return client.recv(64 * KIB)
            except ConnectionError:
                return b""

    assert b"hits" in answer(0)
    assert answer(NOBODY) == b""


def test_the_control_socket_survives_bad_requests(cli, larder):
    for packet in [None, b"{", b"[]", b'{"command": "new", "arguments": {}}', b" " * 100_000] * 30:
        with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as client:
            client.connect(control_socket(larder.mountpoint))
            if packet:
                client.send(packet)
                assert b"result" not in client.recv(64 * KIB)
    cli("reload", larder.mountpoint)


def test_a_user_mounts_with_no_config(tmp_path, origin, mountpoint, cleanup):
    home = tmp_path / "home"
    home.mkdir()
    contents = put(origin / "file", KIB)
    for path in (home, mountpoint):
        os.chown(path, NOBODY, NOBODY)
    sandbox = cleanup.enter_context(Sandbox(tmp_path))
    sandbox.open_fuse_to_all()
    binary = public_binary(tmp_path)
    user = [*AS_NOBODY, "env", "-u", "XDG_CACHE_HOME", f"HOME={home}"]

    message = sandbox.run(*user, binary, "mount", origin, mountpoint).stderr
    [cache] = (home / ".cache" / "larder").iterdir()
    assert f"the cache is in {cache} and holds up to" in message
    assert sandbox.run(*user, "cat", mountpoint / "file", text=False).stdout == contents

    stats = json.loads(sandbox.run(binary, "stats", "--json", mountpoint).stdout)  # as root
    space = os.statvfs(home)
    assert stats["capacity_bytes"] == pytest.approx(space.f_bavail * space.f_frsize / 2, rel=0.2)
    busy = sandbox.run(*user, "env", "-C", mountpoint, binary, "unmount", mountpoint, status=1)
    assert "is busy" in busy.stderr

    os.kill(daemon_pid(mountpoint, sandbox), signal.SIGKILL)
    message = sandbox.run(*user, binary, "mount", origin, mountpoint).stderr
    assert "cleared the dead mount" in message and str(cache) in message
    sandbox.run(*user, binary, "reload", mountpoint)
    sandbox.run(*user, binary, "unmount", mountpoint)
    assert (cache / "clean").exists()


def test_roots_default_cache_is_one_for_each_backing(tmp_path, mountpoint, cleanup):
    sandbox = cleanup.enter_context(Sandbox(tmp_path))
    sandbox.run("mount", "-t", "tmpfs", "none", "/var/cache")
    caches = []
    for backing in ("a/data", "b/data", "a/data"):
        (tmp_path / backing).mkdir(parents=True, exist_ok=True)
        message = sandbox.run(build.LARDER, "mount", tmp_path / backing, mountpoint).stderr
        caches.append(re.search(r"/var/cache/larder/data-\w+", message)[0])
        sandbox.run(build.LARDER, "unmount", mountpoint)
    assert caches[0] == caches[2] != caches[1]


@pytest.mark.parametrize("shortage", ["size=4k", "nr_inodes=2"])
def test_a_full_disk_stops_neither_the_mount_nor_its_commands(cli, mount, origin, tmp_path,
                                                              shortage):
    disk = tmp_path / "disk"
    disk.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", shortage, "none", disk], check=True)
    put(disk / "filler", 4 * KIB)
    contents = put(origin / "file", MIB)
    larder = mount(cache_dir=disk / "cache")
    assert (larder / "file").read_bytes() == contents
    for command in ("stats", "reload", "check"):
        cli(command, larder.mountpoint)
    assert "nothing will be cached" in larder.log()


def damage_copy(larder, contents):
    [copy] = [path for path in (larder.cache_dir / "data").rglob("*")
              if path.is_file() and path.read_bytes() == contents]
    with opened(copy, os.O_WRONLY) as descriptor:
        os.pwrite(descriptor, b"torn", len(contents) // 2)


@pytest.mark.parametrize("mounted", [False, True])
def test_check_finds_and_repairs_damage(cli, larder, origin, mounted):
    files = {name: put(origin / name, 3 * MIB) for name in "ab"}
    for name in files:
        larder.fetch(name)
    larder.stop()
    assert "checked 2 files, 6.0 MiB" in cli("check", larder.cache_dir).stdout
    damage_copy(larder, files["a"])
    target = larder.start().mountpoint if mounted else larder.cache_dir

    for _ in range(2):
        found = cli("check", target, status=1)
        assert "1 damaged" in found.stdout and "--repair" in found.stderr
    assert "1 damaged" in cli("check", "--repair", target).stdout
    healthy = cli("check", target)
    assert "no faults" in healthy.stdout and healthy.stderr == ""

    if not mounted:
        larder.start()
    assert larder.state("b") == "cached"
    assert (larder / "a").read_bytes() == files["a"]


def test_check_refuses_what_it_cannot_check(cli, larder, origin, tmp_path):
    assert "check its mountpoint" in cli("check", larder.cache_dir, status=1).stderr
    assert "not a larder cache" in cli("check", "--repair", origin, status=1).stderr
    assert "No such file" in cli("check", tmp_path / "missing", status=1).stderr
    assert os.listdir(origin) == [] and not (tmp_path / "missing").exists()


def test_check_shows_progress_on_a_terminal(larder, origin):
    put(origin / "file", 3 * MIB)
    larder.fetch("file")
    larder.stop()
    screen, terminal = pty.openpty()
    subprocess.run([build.LARDER, "check", larder.cache_dir], stderr=terminal, check=True,
                   env=os.environ | {"TERM": "xterm"})
    os.write(terminal, b".")
    shown = b""
    while not shown.endswith(b"."):
        shown += os.read(screen, MIB)
    os.close(screen)
    os.close(terminal)
    assert re.search(rb"checking \[[# ]+\] +\d+%", shown) and shown.endswith(b"\r\033[K.")
