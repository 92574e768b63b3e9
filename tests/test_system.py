"""Fitting the system: mount(8) and fstab, systemd, the logs, completion, and the package."""

import configparser
import json
import os
import shlex
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from rig import build, mounts
from rig.wait import PATIENCE, wait_until
from support.commands import Sandbox, daemon_pid, is_running

COMPLETIONS = build.ROOT / "conf" / "completions"


@pytest.fixture
def point(tmp_path, origin):
    (origin / "file").write_text("contents")
    (tmp_path / "point").mkdir()
    return tmp_path / "point"


@pytest.fixture
def system(tmp_path, cleanup):
    """A mount namespace in which the helpers are installed."""
    helpers = tmp_path / "helpers"
    helpers.mkdir()
    for name in "mount.larder", "mount.fuse.larder", "umount.fuse.larder":
        (helpers / name).symlink_to(build.LARDER)
    sandbox = cleanup.enter_context(Sandbox(tmp_path))
    sandbox.run("mount", "-t", "tmpfs", "none", "/run")
    sandbox.run("mount", "-t", "overlay", "-o", f"lowerdir={helpers}:/sbin", "none", "/sbin")
    return sandbox


def mounted_at(system, path):
    return [entry for entry in system.mounts() if entry.mountpoint == path]


def umount_and_wait(system, path):
    pid = daemon_pid(path, system)
    system.run("umount", path)
    wait_until(lambda: not is_running(pid), "the daemon has ended")


def listen(path, cleanup):
    listener = cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    listener.bind(str(path))
    listener.settimeout(PATIENCE)
    return listener


@pytest.mark.parametrize("kind", ["larder", "fuse.larder"])
def test_mount_takes_options_and_settings(system, tmp_path, origin, point, kind):
    options = rf"ro,cache.size=7M,cache.dir={tmp_path}/a\,b"
    system.run("mount", "-t", kind, "-o", options, origin, point)
    assert system.run("cat", point / "file").stdout == "contents"
    assert "of 7.0 MiB" in system.run(build.LARDER, "stats", point).stdout
    assert "ro" in mounted_at(system, point)[0].options
    assert "larder reload" in system.run("mount", "-o", "remount,rw", point, status=2).stderr
    umount_and_wait(system, point)
    assert (tmp_path / "a,b" / "clean").exists()


def test_mount_is_silent_and_takes_the_options_for_times(system, tmp_path, origin, point):
    options = f"strictatime,nodiratime,lazytime,cache.dir={tmp_path}/cache"
    assert system.run("mount", "-t", "larder", "-o", options, origin, point).stderr == ""
    umount_and_wait(system, point)
    assert "the cache is in" in system.run("mount", "-vt", "larder", "-o", options, origin,
                                           point).stderr
    umount_and_wait(system, point)


def test_a_line_in_fstab_is_mounted_once(system, tmp_path, origin, point):
    (tmp_path / "my.conf").write_text("[cache]\ndir = cache\nsize = 9M\n")
    fstab = tmp_path / "fstab"
    fstab.write_text(f"{origin} {point} larder defaults,user,nofail,_netdev,noatime,comment=a.b,"
                     f"x-systemd.requires-mounts-for={origin},config={tmp_path}/my.conf 0 0\n")
    system.run("mount", "--fake", "--fstab", fstab, point)
    assert not mounted_at(system, point)
    for _ in range(2):
        system.run("mount", "--all", "--fstab", fstab)
    assert len(mounted_at(system, point)) == 1
    assert "of 9.0 MiB" in system.run(build.LARDER, "stats", point).stdout
    umount_and_wait(system, point)


@pytest.mark.parametrize("backing, option, status, message", [
    ("origin", "cache.szie=1G", 2, "did you mean 'cache.size'"),
    ("origin", "nonsense", 2, "nonsense"),
    ("absent", "ro", 32, "absent"),
])
def test_mount_fails_with_its_own_statuses(system, tmp_path, point, backing, option, status,
                                           message):
    result = system.run("mount", "-t", "larder", "-o", f"cache.dir={tmp_path}/cache,{option}",
                        tmp_path / backing, point, status=status)
    assert message in result.stderr
    assert not mounted_at(system, point)


def test_umount_as_systemd_runs_it_sends_pending_changes_first(system, tmp_path, origin, point):
    options = f"write.mode=back,write.delay=1h,cache.dir={tmp_path}/cache"
    system.run("mount", "-t", "larder", "-o", options, origin, point)
    system.run("cp", point / "file", point / "copy")
    # An unmount that fails does not end the daemon, so the helper alone can have sent the file.
    busy = system.run("env", "-C", point, "umount", point, "-c", status=32)
    assert "busy" in busy.stderr and (origin / "copy").read_text() == "contents"
    umount_and_wait(system, point)


@pytest.mark.parametrize("text, units", [
    ("BACKING=/mnt/nas\n", ["mnt-nas", "mnt"]),
    ('#BACKING=/a\r\nBACKING=/b\r\n BACKING = "/my nas/a-b/" \r\n',
     [r"my\x20nas-a\x2db", r"my\x20nas"]),
    ("BACKING=relative\n", []),
])
def test_the_unit_is_ordered_after_the_mount_of_backing(system, tmp_path, text, units):
    (tmp_path / "etc/larder").mkdir(parents=True)
    (tmp_path / "etc/larder/nas.env").write_text(text)
    system.run("mount", "-t", "overlay", "-o", f"lowerdir={tmp_path}/etc:/etc", "none", "/etc")
    system.run(build.ROOT / "conf/larder-generator", tmp_path)
    lines = (tmp_path / "larder@nas.service.d/backing.conf").read_text().splitlines()
    assert lines[1:] == ["[Unit]", *(f"After={unit}.mount" for unit in units)]


def test_a_detached_daemon_logs_to_syslog(system, tmp_path, origin, point, cleanup):
    devices = tmp_path / "dev"
    devices.mkdir()
    log = listen(devices / "log", cleanup)
    for name in "fuse", "null", "urandom":
        (devices / name).touch()
        system.run("mount", "--bind", f"/dev/{name}", devices / name)
    system.run("mount", "--rbind", devices, "/dev")
    system.run("mount", "-t", "larder", "-o", f"cache.dir={tmp_path}/cache", origin, point)
    pid = json.loads(system.run(build.LARDER, "stats", "--json", point).stdout)["pid"]
    os.kill(daemon_pid(point, system), signal.SIGTERM)
    line = log.recv(4096).decode()
    assert line.startswith("<30>") and line.endswith(f"larder[{pid}]: unmounted {point}")
    assert not mounted_at(system, point)


def unit_command(key, variables):
    """A command of the unit, with its variables expanded as systemd does."""
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(build.BUILD / "conf" / "larder@.service")
    command = [build.LARDER]
    for word in unit["Service"][key].split()[1:]:
        if word.startswith("${"):
            command.append(variables[word[2:-1]])
        else:
            command += shlex.split(variables[word[1:]]) if word.startswith("$") else [word]
    return command


def test_the_units_commands_start_reload_and_stop_a_mount(tmp_path, origin, point, cleanup):
    variables = {"BACKING": origin, "MOUNTPOINT": point, "OPTIONS": f"--cache-dir {tmp_path}/cache"}
    manager = listen(tmp_path / "notify", cleanup)
    journal = cleanup.enter_context((tmp_path / "journal").open("w"))
    stream = os.fstat(journal.fileno())
    environment = {"NOTIFY_SOCKET": manager.getsockname(),
                   "JOURNAL_STREAM": f"{stream.st_dev}:{stream.st_ino}"}
    daemon = subprocess.Popen(unit_command("ExecStart", variables), stderr=journal,
                              env=os.environ | environment)
    cleanup.callback(daemon.kill)

    assert manager.recv(4096) == b"READY=1"
    assert (point / "file").read_text() == "contents"
    subprocess.run(unit_command("ExecReload", variables), check=True)
    daemon.terminate()
    assert manager.recv(4096) == b"STOPPING=1"
    assert daemon.wait(PATIENCE) == 0
    assert not mounts.mounted_at(point)
    assert (tmp_path / "cache" / "clean").exists()
    assert f"<6>mounted {origin} at {point}\n" in (tmp_path / "journal").read_text()


def test_an_inherited_journal_variable_changes_nothing(cli):
    result = cli("nonsense", status=2, env=os.environ | {"JOURNAL_STREAM": "1:1"})
    assert result.stderr.startswith("larder: ")


def test_systemd_accepts_the_unit(tmp_path):
    text = (build.BUILD / "conf" / "larder@.service").read_text()
    installed = text.split("ExecStart=")[1].split()[0]
    unit = tmp_path / "larder@nas.service"
    unit.write_text(text.replace(installed, str(build.LARDER)))
    result = subprocess.run(["systemd-analyze", "verify", "--man=no", unit], capture_output=True,
                            text=True)
    assert result.returncode == 0 and "larder" not in result.stderr, result.stderr


SHELLS = {
    "bash": (["bash", "--norc", "-i"], f"source {COMPLETIONS}/larder.bash"),
    "zsh": (["zsh", "-f", "-i"], f"fpath+=({COMPLETIONS}); autoload compinit; compinit -uD"),
}


@pytest.mark.parametrize("shell", SHELLS)
def test_the_tab_key_completes(shell, mount, tmp_path, cleanup):
    larder = mount(mountpoint=tmp_path / "a mount")
    (tmp_path / "trace.csv").touch()
    cases = {
        "unm\t": ["unmount"],
        "mount --cache\t": ["mount", "--cache-dir"],
        "mount --set backing.off\tf\t": ["mount", "--set", "backing.offline=fail"],
        "mount -o ro,cache.ver\tal\t": ["mount", "-o", "ro,cache.verify=always"],
        "sim tra\t--policy=lru,s3\t": ["sim", "trace.csv", "--policy=lru,s3fifo"],
        "config --config=tra\t": ["config", "--config=trace.csv"],
        f"stats {tmp_path}/\t": ["stats", str(larder.mountpoint)],
    }
    # In larder's place: passes questions on, and writes down every other call.
    spy = tmp_path / "bin" / "larder"
    spy.parent.mkdir()
    spy.write_text(f'#!/bin/sh\n[ "$1" = --complete ] && exec {build.LARDER} "$@"\n'
                   f'IFS="|"; echo "$*" >>{tmp_path}/calls\n')
    spy.chmod(0o755)

    command, setup = SHELLS[shell]
    keyboard, terminal = os.openpty()
    cleanup.callback(os.close, keyboard)
    process = subprocess.Popen(
        ["setsid", "--ctty", *command], stdin=terminal, stdout=terminal, stderr=terminal,
        cwd=tmp_path, env={"PATH": f"{spy.parent}:{os.defpath}", "HOME": str(tmp_path),
                           "TERM": "dumb"})
    cleanup.callback(process.kill)
    os.close(terminal)
    os.write(keyboard, "\n".join([setup, *(f"larder {keys}" for keys in cases), "exit\n"]).encode())
    with pytest.raises(OSError):  # the terminal hangs up
        while os.read(keyboard, 4096):
            pass
    calls = [line.split("|") for line in (tmp_path / "calls").read_text().splitlines()]
    assert calls == list(cases.values())


def test_the_package_holds_a_working_larder(tmp_path, mount, origin):
    package = subprocess.check_output([build.ROOT / "scripts" / "package", build.BUILD], text=True)
    subprocess.run(["dpkg-deb", "--raw-extract", package.strip(), tmp_path / "root"], check=True)
    os.unlink(package.strip())
    control = (tmp_path / "root" / "DEBIAN" / "control").read_text()
    assert "Depends: fuse3, " in control and "librocksdb" in control

    files = {path.name: path for path in (tmp_path / "root").rglob("*") if not path.is_dir()}
    assert files.keys() >= {"larder@.service", "larder.1.gz", "larder.conf.5.gz", "larder.conf",
                            "mount.larder.8.gz", "_larder", "install.md", "larder-generator",
                            "umount.fuse.larder"}
    binary = tmp_path / "root" / Path(os.readlink(files["mount.larder"])).relative_to("/")
    larder = mount(start=False)
    larder.binary = binary
    (origin / "file").write_text("contents")
    assert larder.start().fetch("file") == b"contents"
